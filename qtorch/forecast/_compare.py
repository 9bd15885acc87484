"""Six forecasts of one recording, scored on the rows that none of them was tuned on."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qtorch.data._options import as_reading
from qtorch.data._sensors import Columns, Sensors
from qtorch.forecast._filters import CANDIDATES, Filter
from qtorch.forecast._inputs import Samples, open_input, read
from qtorch.forecast._methods import LastValue, LeastSquares, Method, pairs_of
from qtorch.forecast._network import MAX_STEPS, train_network
from qtorch.forecast._origin import origin_of
from qtorch.forecast._progress import stage
from qtorch.forecast._report import Report, gain
from qtorch.forecast._results import Forecast
from qtorch.forecast._winner import RECENT_ROWS, Lead, Outlook, Setup, Winner, leads_to, look_ahead
from qtorch.lightning import RecordingDataModule

_ROWS_PER_TAP, _FEWEST_ROWS = 8, 20
# In dB. Gains that differ by less than _TIE are equal, and one above _EXACT leaves only rounding.
_TIE, _EXACT = 1e-6, 200


def compare(
    samples: Samples | None = None,
    columns: Columns | None = None,
    *,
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

    Args:
        samples: the recording, with a row for each evenly spaced sample. In a file or a DataFrame,
            the columns are found as by :func:`~qtorch.data.load_recording`. In a tensor or a NumPy
            array, every column is a channel, except a quaternion's real part that is all zero. By
            default, the EEG that comes with matplotlib.
        columns: names, or positions from 0, three or four for each sensor. Give a list for each
            sensor, or one list, which is divided by its names if they show the sensors, or else
            into threes, or else into fours.
        horizon: how many samples ahead to forecast.
        taps: how many past samples each method sees.
        seed: the seed of the network's first weights. torch's own generator is left alone.
        device: where the network trains: the CPU or CUDA. By default CUDA, if there is any.
        progress: whether to show progress bars.
        **reading: ``interpolate``, ``missing``, ``decimal`` and ``sheet``, as for
            :func:`~qtorch.data.load_recording`.

    Returns:
        A :class:`Forecast`, with every method's scores and the best one's forecast of the future.

    Raises:
        ValueError: for a gap, a constant channel, too few rows, or columns that are ambiguous.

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
    data = RecordingDataModule(taps=taps, horizon=horizon)
    options = as_reading(reading, TypeError)
    device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"the forecast trains in float64, on cpu or cuda, and not on {device}")
    with torch.inference_mode(False), torch.enable_grad():  # whatever the caller's modes are
        with stage("Reading", None, progress):
            given = open_input(samples, options, columns)
            source, sensors = given.source, read(given, columns, options)
            origin = origin_of(given)
            del given  # a text file's table is many times the size of its samples
        _check_length(sensors, taps, source)
        splits = data._pairs(sensors, source)
        mean, scale = (part.flatten().tolist() for part in (data.mean, data.scale))
        channels, sizes = list(sensors.channels), list(sensors.sizes)
        setup = Setup(channels, sizes, mean, scale, taps, horizon, options.missing_codes)
        known = len(sensors.samples) - len(splits["test"][0])
        val_start, signal = known - len(splits["val"][0]), data.signal.view_as(sensors.samples)
        comparison = _Comparison(setup, signal, known, val_start, progress)
        report = comparison.report(source, setup.of_channels(sensors.samples), seed, device)
        return Forecast(replace(report, origin=origin))


def _check_length(sensors: Sensors, taps: int, source: str) -> None:
    rows, count = len(sensors.samples), len(sensors.sizes)
    if rows < (needed := max(_ROWS_PER_TAP * taps * count, _FEWEST_ROWS)):
        of = f" of {count} sensors" if count > 1 else ""
        raise ValueError(f"{source}: {rows} rows are too few: {taps} taps{of} need {needed}")


def _best(gains: dict[str, float]) -> str:
    """The method of highest gain. ``gains`` lists simpler ones first, and a tie goes to those.

    The network ties with least squares whenever it keeps only its linear path.
    """
    enough = min(max(gains.values()) - _TIE, _EXACT)
    return next(name for name, gain in gains.items() if not gain < enough)


class _Comparison:
    """Fits, chooses among and scores the methods on a scaled signal ``(T, sensors, 4)``.

    Rows before ``val_start`` fit them, rows from there to ``known`` choose the best, and the rest
    score them.
    """

    def __init__(
        self, setup: Setup, signal: Tensor, known: int, val_start: int, progress: bool
    ) -> None:
        self.setup, self.signal, self.truth = setup, signal, setup.of_channels(signal)
        self.known, self.val_start, self.progress = known, val_start, progress
        self.sensors = signal.shape[1]
        # Of a longer recording, only so many of the latest rows tune the filters.
        self.tuning_rows = max(
            RECENT_ROWS // (2 * self.sensors), 20 * setup.first_target * self.sensors
        )

    def report(self, source: str, values: Tensor, seed: int, device: torch.device) -> Report:
        taps, horizon, signal, known = self.setup.taps, self.setup.horizon, self.signal, self.known
        filters = self._tuned_filters()
        with stage("Training the network", MAX_STEPS, self.progress) as advance:
            train = pairs_of(signal[: self.val_start], taps, horizon)
            val = pairs_of(signal[self.val_start - self.setup.first_target : known], taps, horizon)
            network, losses = train_network(train, val, horizon, seed, device, advance)
            fixed = {
                "least_squares": LeastSquares.fitted(taps, horizon, signal[: self.val_start]),
                "network": network,
            }
            # Validate these two on unseen rows, and only then refit them with those rows too.
            val_gains = {name: self._validation_gain(method) for name, method in fixed.items()}
            least_squares = fixed["least_squares"].for_lead(horizon, signal[:known])
            network = network.for_lead(horizon, signal[:known])
        methods = {
            "last_value": LastValue(taps, horizon),
            "least_squares": least_squares,
            **filters,
            "network": network,
        }
        with stage("Forecasting", len(methods) * len(signal), self.progress) as advance:
            forecasts = {
                name: self.setup.of_channels(method.run(signal, advance))
                for name, method in methods.items()
            }
        rows = slice(self.val_start, known)
        in_run = {name: gain(each[rows], self.truth[rows]) for name, each in forecasts.items()}
        val_gains = in_run | val_gains
        best = _best(val_gains)
        leads, outlooks = zip(*self._ahead(methods[best], forecasts[best]), strict=True)
        facts = {
            "training_rows": known,
            "tuning_rows": min(known, self.tuning_rows),
            "validation_gain_db": val_gains,
            "seed": seed,
        }
        return Report(
            source,
            Winner(self.setup, best, list(leads), network.state()),
            values,
            known,
            {name: each[: len(signal)] for name, each in forecasts.items()},
            {name: method.settings for name, method in methods.items()},
            list(outlooks),
            network.kept_step,
            losses,
            facts,
        )

    def _tuned_filters(self) -> dict[str, Method]:
        signal = self.signal[: self.known][-self.tuning_rows :]
        total = len(signal) * sum(map(len, CANDIDATES.values()))

        def built(options: dict[str, Any]) -> Filter:
            return Filter(self.setup.taps, self.setup.horizon, self.sensors, options)

        def error(options: dict[str, Any]) -> float:
            # Only the second half counts, by when the filter has converged.
            errors = built(options).run(signal, advance)[: len(signal)] - signal
            return float(self.setup.of_channels(errors[len(signal) // 2 :]).square().sum())

        with stage("Tuning the filters", total, self.progress) as advance:
            return {name: built(min(each, key=error)) for name, each in CANDIDATES.items()}

    def _validation_gain(self, method: Method) -> float:
        first = self.setup.first_target
        signal = self.signal[self.val_start - first : self.known]
        forecasts = method.run(signal)[first : -method.lead]
        return gain(self.setup.of_channels(forecasts), self.truth[self.val_start : self.known])

    def _ahead(self, best: Method, forecasts: Tensor) -> list[tuple[Lead, Outlook]]:
        """The best method at each lead up to the horizon."""
        shorter, found = leads_to(best.lead)[:-1], []
        start = max(len(self.signal) - 2 * self.tuning_rows, 0)
        # On a long recording the methods start afresh at ``start``, and need rows to converge.
        warm_up = self.tuning_rows if start else 0
        signal, first_scored = self.signal[start:], max(self.known - start, warm_up)
        with stage("Looking ahead", len(shorter) * len(signal), self.progress) as advance:
            for lead in shorter:
                method = best.for_lead(lead, self.signal[: self.known][-2 * self.tuning_rows :])
                run = self.setup.of_channels(method.run(signal, advance))
                found.append(look_ahead(method, run, self.truth[start:], first_scored))
            return [*found, look_ahead(best, forecasts, self.truth, self.known)]
