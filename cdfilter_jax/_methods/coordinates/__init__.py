"""Runs any filter in the coordinates of a chart, where the states are not ordinary vectors."""
