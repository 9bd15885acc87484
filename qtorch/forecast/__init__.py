"""Forecast a recording with six methods, keep the best, and apply it to other data.

This is the ``qtorch forecast`` command as a library. :func:`compare` fits and scores the methods,
:meth:`Forecast.save` stores the best, and :func:`load` brings it back. See :doc:`/forecast`.
"""

from qtorch._core.interrupts import importing

with importing(__name__, "matplotlib.figure", "matplotlib.backends.backend_agg"):
    from qtorch.forecast._compare import compare
    from qtorch.forecast._results import Forecast, Model, load

__all__ = ["Forecast", "Model", "compare", "load"]
