"""Replays a function of small arrays with each entry as a scalar of its own."""
