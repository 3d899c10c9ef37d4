"""Filtering one step at a time, with late measurements and saved states."""
