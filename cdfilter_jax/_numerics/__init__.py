"""Arrays in, arrays out: the mathematics of the filters, with no knowledge of models."""
