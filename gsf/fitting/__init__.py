"""Fitting a model's parameters: the objective, and the search for its maximum."""

from gsf.fitting.parameters import ParameterFit, fit_parameters

__all__ = ["ParameterFit", "fit_parameters"]  # Stored pickles name the class here.
