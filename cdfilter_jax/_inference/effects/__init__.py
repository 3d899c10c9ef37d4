"""A subject's random effects: their most probable value, and the likelihood without them."""
