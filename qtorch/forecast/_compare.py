"""Six forecasts of one recording, scored on the rows that none of them was tuned on."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch.data._options import as_reading
from qtorch.data._seen import remember
from qtorch.data._sensors import Columns
from qtorch.data._series import Series, takes_rows_as_they_stand
from qtorch.data._source import naming
from qtorch.forecast._filters import CANDIDATES, Filter
from qtorch.forecast._inputs import Samples, open_input, read
from qtorch.forecast._methods import LastValue, LeastSquares, Method, pairs_of
from qtorch.forecast._network import MAX_STEPS, train_network
from qtorch.forecast._origin import origin_of
from qtorch.forecast._progress import stage
from qtorch.forecast._report import Report, gain
from qtorch.forecast._results import Forecast
from qtorch.forecast._winner import (
    RECENT_ROWS,
    Lead,
    Outlook,
    Setup,
    Winner,
    leads_to,
    look_ahead,
    rows_needed,
)

_TEST_FRACTION, _VAL_FRACTION = 0.3, 0.2
_ROWS_PER_TAP, _FEWEST_ROWS = 8, 20
# In dB. Gains that differ by less than _TIE are equal, and one above _EXACT leaves only rounding.
_TIE, _EXACT = 1e-6, 200


def compare(
    samples: Samples | None = None,
    columns: Columns | None = None,
    *,
    clock: str | int | None = None,
    horizon: int = 1,
    taps: int = 8,
    seed: int = 0,
    device: torch.device | str | None = None,
    progress: bool = False,
    **reading: Any,
) -> Forecast:
    """Forecast a recording with six methods and keep the best, as ``qtorch forecast`` does.

    Each sensor's three or four channels become one quaternion. The methods are:

    - ``last_value``: the latest sample, as a baseline.
    - ``least_squares``: a real linear function of the latest samples, plus a constant.
    - ``qlms`` and ``wl_qlms``: the normalized quaternion least mean squares filter
      (:class:`~qtorch.filters.QLMS`), strictly and widely linear.
    - ``qrls``: quaternion recursive least squares (:class:`~qtorch.filters.QRLS`).
    - ``network``: a :class:`~qtorch.lightning.ForecastNetwork`, trained by Newton's method.

    The first 70% of the rows fit the methods, tune them and choose the best. The last 30% score
    them by the prediction gain in dB, 10 log₁₀(Σ d² / Σ e²). There d is a channel's value, centred
    and scaled by its mean and standard deviation over the first 70%, and e is the error in d.

    The rows are put in the order of their clock, and no window spans a hole in it. With
    ``interpolate``, a gap holds its channel's last reading, and is neither fitted nor scored.
    :ref:`Time <time>` has the rules.

    Args:
        samples: the recording, with a row for each sample. In a file or a DataFrame,
            the columns are found as by :func:`~qtorch.data.load_recording`. In a tensor or a NumPy
            array, every column is a channel, except a quaternion's real part that is all zero. By
            default, the EEG that comes with matplotlib.
        columns: names, or positions from 0, three or four for each sensor. Give a list for each
            sensor, or one list, which is divided by its names if they show the sensors, or else
            into threes, or else into fours.
        clock: the clock's column, or ``"none"`` to take the rows as they stand. By default, any
            clock is found, also in a DataFrame's index.
        horizon: how many samples ahead to forecast.
        taps: how many past samples each method sees.
        seed: the seed of the network's first weights. torch's own generator is left alone.
        device: where the network trains: the CPU or CUDA. By default CUDA, if there is any.
        progress: whether to show progress bars.
        **reading: the keyword options of :func:`~qtorch.data.load_recording`.

    Returns:
        A :class:`Forecast`, with every method's scores and the best one's forecast of the future.

    Raises:
        ValueError: for a gap, a constant channel, too few rows in all or after the last hole,
            sensors that take turns, or columns that are ambiguous.

    Shape:
        - ``samples``, as a tensor or an array of T rows: ``(T, channels)`` or
          ``(T, sensors, 3 or 4)``

    Example:
        A cosine is a linear function of its last two samples, so least squares is exact. These
        peak at sample 120, and a sample later are cos 60°, cos 45° and cos 30°.

        >>> from qtorch.forecast import compare
        >>> time = torch.arange(120, dtype=torch.float64)[:, None]
        >>> waves = (torch.pi * time / torch.tensor([3, 4, 6])).cos()
        >>> result = compare(waves, horizon=2, taps=2)
        >>> result.best
        'least_squares'
        >>> result.future.filter(like="forecast").round(3).values.tolist()
        [[1.0, 1.0, 1.0], [0.5, 0.707, 0.866]]
    """
    check_count("taps", taps, 1)
    check_count("horizon", horizon, 1)
    options = as_reading(reading, TypeError)
    device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"the forecast trains in float64, on cpu or cuda, and not on {device}")
    with torch.inference_mode(False), torch.enable_grad():  # whatever the caller's modes are
        with stage("Reading", None, progress):
            given = open_input(samples, options, columns)
            source, series = given.source, read(given, columns, options, clock)
            origin = origin_of(given)
            del given  # a text file's table is many times the size of its samples
        with naming(source):
            val_start, known = _edges(series, taps, horizon)
            mean, scale = series.moments(known)
        named = clock if isinstance(clock, str) and not takes_rows_as_they_stand(clock) else None
        channels, sizes = list(series.channels), list(series.sizes)
        setup = Setup(channels, sizes, mean, scale, taps, horizon, options.missing_codes, named)
        report = _Comparison(setup, series, known, val_start, progress).report(source, seed, device)
        return Forecast(replace(report, origin=origin))


def _edges(series: Series, taps: int, horizon: int) -> tuple[int, int]:
    """The first validation row and the first scored row, if each part has enough readings."""
    rows, count, reach = len(series.rows), len(series.sizes), taps + horizon - 1
    if rows < (needed := max(_ROWS_PER_TAP * taps * count, _FEWEST_ROWS)):
        of = f" of {count} sensors" if count > 1 else ""
        raise ValueError(f"{rows} rows are too few: {taps} taps{of} need {needed}")
    val_start, known = series.edges(_TEST_FRACTION, _VAL_FRACTION, reach)
    targets = ~series.of_channels(series.signal.targets(reach)).isnan()
    for purpose, start, stop, fewest in (
        ("training", reach, val_start, min(max(needed // 2 - taps, reach + 2), val_start - reach)),
        ("validation", val_start, known, 1),
        ("scoring", known, rows, 1),
    ):
        if targets[start:stop].sum(0).min() < fewest:
            raise series.shortage(start, stop, reach, fewest, purpose)
    series.check_end(rows_needed(taps, leads_to(horizon)))
    return val_start, known


def _best(gains: dict[str, float]) -> str:
    """The method of highest gain. ``gains`` lists simpler ones first, and a tie goes to those.

    The network ties with least squares whenever it keeps only its linear path.
    """
    enough = min(max(gains.values()) - _TIE, _EXACT)
    return next(name for name, gain in gains.items() if not gain < enough)


class _Comparison:
    """Fits, chooses among and scores the methods on a series.

    Rows before ``val_start`` fit them, rows from there to ``known`` choose the best, and the rest
    score them.
    """

    def __init__(
        self, setup: Setup, series: Series, known: int, val_start: int, progress: bool
    ) -> None:
        self.setup, self.series, self.rows = setup, series, len(series.rows)
        self.signal = series.signal.scaled(setup.mean, setup.scale)
        self.truth = setup.truth(self.signal, setup.horizon)
        # An attitude's error is an angle, to which its components add alike, however they vary.
        scale = setup.moments()[1]
        self.weights = torch.ones_like(scale)
        for part in series.attitudes():
            self.weights[part] = scale[part] / scale[part].square().mean().sqrt()
        self.known, self.val_start, self.progress = known, val_start, progress
        self.sensors = len(series.sizes)
        # Of a longer recording, only so many of the latest rows tune the filters.
        self.tuning_rows = max(
            RECENT_ROWS // (2 * self.sensors), 20 * setup.first_target * self.sensors
        )

    def report(self, source: str, seed: int, device: torch.device) -> Report:
        taps, horizon, signal, known = self.setup.taps, self.setup.horizon, self.signal, self.known
        filters = self._tuned_filters()
        with stage("Training the network", MAX_STEPS, self.progress) as advance:
            train = pairs_of(signal.part(0, self.val_start), taps, horizon)
            val = pairs_of(
                signal.part(self.val_start - self.setup.first_target, known), taps, horizon
            )
            network, losses = train_network(train, val, horizon, seed, device, advance)
            fixed = {
                "least_squares": LeastSquares.fitted(taps, horizon, signal.part(0, self.val_start)),
                "network": network,
            }
            # Validate these two on unseen rows, and only then refit them with those rows too.
            val_gains = {name: self._validation_gain(method) for name, method in fixed.items()}
            least_squares = fixed["least_squares"].for_lead(horizon, signal.part(0, known))
            network = network.for_lead(horizon, signal.part(0, known))
        methods = {
            "last_value": LastValue(taps, horizon),
            "least_squares": least_squares,
            **filters,
            "network": network,
        }
        with stage("Forecasting", len(methods) * self.rows, self.progress) as advance:
            forecasts = {
                name: self.setup.of_channels(method.run(signal, advance))
                for name, method in methods.items()
            }
        rows = slice(self.val_start, known)
        in_run = {name: self._gain(each[rows]) for name, each in forecasts.items()}
        val_gains = in_run | val_gains
        best = _best(val_gains)
        leads, outlooks = zip(*self._ahead(methods[best], forecasts[best]), strict=True)
        facts = {
            "training_rows": known,
            "tuning_rows": min(known, self.tuning_rows),
            "validation_gain_db": val_gains,
            "seed": seed,
        }
        # A filter goes on adapting through the scored rows.
        fitted = self.rows if best in filters else known
        stretch = remember(self.series.signal.samples, self.setup.scale, fitted)
        return Report(
            source,
            Winner(self.setup, best, list(leads), network.state(), [stretch]),
            self.series,
            self.truth,
            known,
            {name: each[: self.rows] for name, each in forecasts.items()},
            {name: method.settings for name, method in methods.items()},
            list(outlooks),
            network.kept_step,
            losses,
            facts,
        )

    def _tuned_filters(self) -> dict[str, Method]:
        signal = self.signal.part(0, self.known).part(-self.tuning_rows)
        truth = self.truth[: self.known][-self.tuning_rows :]
        total = len(truth) * sum(map(len, CANDIDATES.values()))

        def built(options: dict[str, Any]) -> Filter:
            return Filter(self.setup.taps, self.setup.horizon, self.sensors, options)

        def error(options: dict[str, Any]) -> float:
            # Only the second half counts, by when the filter has converged.
            errors = (
                self.setup.of_channels(built(options).run(signal, advance))[: len(truth)] - truth
            )
            return float(errors[len(truth) // 2 :].square().nansum())

        with stage("Tuning the filters", total, self.progress) as advance:
            return {name: built(min(each, key=error)) for name, each in CANDIDATES.items()}

    def _validation_gain(self, method: Method) -> float:
        first = self.setup.first_target
        signal = self.signal.part(self.val_start - first, self.known)
        forecasts = method.run(signal)[first : -method.lead]
        return self._gain(self.setup.of_channels(forecasts))

    def _gain(self, forecasts: Tensor) -> float:
        """Of forecasts of the validation rows."""
        truth = self.truth[self.val_start : self.known]
        return gain(forecasts * self.weights, truth * self.weights)

    def _ahead(self, best: Method, forecasts: Tensor) -> list[tuple[Lead, Outlook]]:
        """The best method at each lead up to the horizon."""
        shorter, found = leads_to(best.lead)[:-1], []
        start = max(self.rows - 2 * self.tuning_rows, 0)
        # On a long recording the methods start afresh at ``start``, and need rows to converge.
        warm_up = self.tuning_rows if start else 0
        signal, first_scored = self.signal.part(start), max(self.known - start, warm_up)
        known = self.signal.part(0, self.known).part(-2 * self.tuning_rows)
        with stage("Looking ahead", len(shorter) * (self.rows - start), self.progress) as advance:
            for lead in shorter:
                method = best.for_lead(lead, known)
                run = self.setup.of_channels(method.run(signal, advance))
                found.append(look_ahead(method, run, self.setup.truth(signal, lead), first_scored))
            return [*found, look_ahead(best, forecasts, self.truth, self.known)]
