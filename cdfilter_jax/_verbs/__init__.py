"""What users call: the loop over rows, and the steps that it is made of."""
