"""What the filters that keep a mean and a covariance have in common, and their options."""
