"""Forecasting a recording: compare six methods, keep the best, and apply it to other data."""

from qtorch.forecast._compare import compare
from qtorch.forecast._results import Forecast, Model, load

__all__ = ["Forecast", "Model", "compare", "load"]
