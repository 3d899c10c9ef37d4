"""The loop over time, and the public functions that run it: filter, smooth, forecast, simulate."""
