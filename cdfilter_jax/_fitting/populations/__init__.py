"""Fits and diagnostics of a population, whose subjects have random effects."""
