"""Fitting a model to data, how sure the fit is, and whether the model is right."""
