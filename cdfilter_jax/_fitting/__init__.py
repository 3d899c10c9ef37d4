"""Fits a model to data, finds how certain the fit is, and tests whether the model is right."""
