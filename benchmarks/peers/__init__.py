"""Other people's filters, set up for the benchmarks' problems. They need their own environment."""
