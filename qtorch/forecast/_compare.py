"""Six forecasts of one recording, scored on the rows that none of them was tuned on."""

from typing import Any

import torch
from torch import Tensor

from qtorch.data._sensors import Columns, Sensors
from qtorch.forecast._filters import CANDIDATES, Filter
from qtorch.forecast._inputs import Samples, as_reading, open_input, read
from qtorch.forecast._methods import LastValue, LeastSquares, Method, pairs_of
from qtorch.forecast._network import MAX_STEPS, train_network
from qtorch.forecast._progress import stage
from qtorch.forecast._report import Report, gain
from qtorch.forecast._results import Forecast
from qtorch.forecast._winner import RECENT_ROWS, Lead, Outlook, Setup, Winner, leads_to, look_ahead
from qtorch.lightning import RecordingDataModule

_ROWS_PER_TAP, _FEWEST_ROWS = 8, 20
# In dB: a difference that is none, and a gain beyond which only rounding is left.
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
    """Forecast a recording six ways, and keep the best, as ``qtorch forecast`` does.

    The first 70% of the rows make every choice, that of the best method too. The rest score.

    Args:
        samples: a path or a DataFrame, whose columns are found as by
            :func:`~qtorch.data.load_recording`. Or a tensor or an array, ``(T, channels)`` or
            ``(T, sensors, 3 or 4)``, all of whose columns are channels but for a real part of
            zeros. By default, the EEG that comes with matplotlib.
        columns: names or positions, three or four for each sensor: in one list, or in a list for
            each. One list is divided by its names, or else into threes, or else into fours.
        horizon: how many samples ahead.
        taps: how many past samples each method sees.
        seed: for the network's first weights. torch's own generator is left alone.
        device: where the network trains: the CPU or CUDA. By default CUDA, if there is any.
        progress: whether to show bars.
        **reading: ``interpolate``, ``missing``, ``decimal`` and ``sheet``, as for
            :func:`~qtorch.data.load_recording`.

    Raises:
        ValueError: for a gap, a constant channel, too few rows, or columns that are ambiguous.

    >>> from qtorch.forecast import compare
    >>> waves = (torch.arange(300.0)[:, None] * torch.tensor([0.1, 0.2, 0.3])).sin()
    >>> result = compare(waves + 0.01 * torch.randn(300, 3), horizon=2)
    >>> result.future[["row", "ahead"]].values.tolist()
    [[300, 1], [301, 2]]
    >>> bool(result.scores.gain_db[result.best] > result.scores.gain_db["last_value"] + 10)
    True
    """
    data = RecordingDataModule(taps=taps, horizon=horizon)
    options = as_reading(reading)
    device = torch.device(device or ("cuda" if torch.cuda.is_available() else "cpu"))
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"the forecast trains in float64, on cpu or cuda, and not on {device}")
    with torch.inference_mode(False), torch.enable_grad():  # whatever the caller's modes are
        with stage("Reading", None, progress):
            given = open_input(samples, options)
            source, sensors = given.source, read(given, columns, options)
            del given  # a text file's table is many times the size of its samples
        _check_length(sensors, taps, source)
        splits = data._pairs(sensors, source)
        mean, scale = (part.flatten().tolist() for part in (data.mean, data.scale))
        setup = Setup(
            list(sensors.channels), list(sensors.sizes), mean, scale, taps, horizon, options.codes
        )
        known = len(sensors.samples) - len(splits["test"][0])
        contest = _Contest(
            setup,
            data.signal.view_as(sensors.samples),
            known,
            known - len(splits["val"][0]),
            progress,
        )
        return Forecast(contest.report(source, setup.of_channels(sensors.samples), seed, device))


def _check_length(sensors: Sensors, taps: int, source: str) -> None:
    rows, count = len(sensors.samples), len(sensors.sizes)
    if rows < (needed := max(_ROWS_PER_TAP * taps * count, _FEWEST_ROWS)):
        of = f" of {count} sensors" if count > 1 else ""
        raise ValueError(f"{source}: {rows} rows are too few: {taps} taps{of} need {needed}")


def _best(gains: dict[str, float]) -> str:
    """A tie goes to the simpler method, as when the network keeps only its linear path."""
    enough = min(max(gains.values()) - _TIE, _EXACT)
    return next(name for name, gain in gains.items() if not gain < enough)


class _Contest:
    """The rows before ``val_start`` fit, those up to ``known`` choose, and the rest score."""

    def __init__(
        self, setup: Setup, signal: Tensor, known: int, val_start: int, progress: bool
    ) -> None:
        self.setup, self.signal, self.truth = setup, signal, setup.of_channels(signal)
        self.known, self.val_start, self.progress = known, val_start, progress
        self.sensors = signal.shape[1]
        # Of a longer recording, only so many of the latest rows tune the filters.
        self.part = max(RECENT_ROWS // (2 * self.sensors), 20 * setup.first_target * self.sensors)

    def report(self, source: str, values: Tensor, seed: int, device: torch.device) -> Report:
        taps, horizon, signal, known = self.setup.taps, self.setup.horizon, self.signal, self.known
        filters = self._tuned_filters()
        with stage("Training the network", MAX_STEPS, self.progress) as advance:
            train = pairs_of(signal[: self.val_start], taps, horizon)
            val = pairs_of(signal[self.val_start - self.setup.first_target : known], taps, horizon)
            network, training = train_network(train, val, horizon, seed, device, advance)
            fixed = {
                "least_squares": LeastSquares.fitted(taps, horizon, signal[: self.val_start]),
                "network": network,
            }
            # They are judged on rows that they have not seen, and only then fitted to those too.
            judged = {name: self._validation_gain(method) for name, method in fixed.items()}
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
        judged = {
            name: gain(each[rows], self.truth[rows]) for name, each in forecasts.items()
        } | judged
        best = _best(judged)
        leads, outlooks = zip(*self._ahead(methods[best], forecasts[best]), strict=True)
        facts = {
            "training_rows": known,
            "tuning_rows": min(known, self.part),
            "validation_gain_db": judged,
            "seed": seed,
        }
        return Report(
            source,
            Winner(self.setup, best, list(leads)),
            values,
            known,
            {name: each[: len(signal)] for name, each in forecasts.items()},
            {name: method.settings for name, method in methods.items()},
            list(outlooks),
            network,
            training,
            facts,
        )

    def _tuned_filters(self) -> dict[str, Method]:
        signal = self.signal[: self.known][-self.part :]
        total = len(signal) * sum(map(len, CANDIDATES.values()))

        def built(options: dict[str, Any]) -> Filter:
            return Filter(self.setup.taps, self.setup.horizon, self.sensors, options)

        def error(options: dict[str, Any]) -> float:
            # The first half is for settling in.
            errors = built(options).run(signal, advance)[: len(signal)] - signal
            return float(self.setup.of_channels(errors[len(signal) // 2 :]).square().sum())

        with stage("Tuning the filters", total, self.progress) as advance:
            return {name: built(min(each, key=error)) for name, each in CANDIDATES.items()}

    def _validation_gain(self, method: Method) -> float:
        first = self.setup.first_target
        forecasts = method.run(self.signal[self.val_start - first : self.known])[
            first : -method.lead
        ]
        return gain(self.setup.of_channels(forecasts), self.truth[self.val_start : self.known])

    def _ahead(self, best: Method, forecasts: Tensor) -> list[tuple[Lead, Outlook]]:
        """The best method at each lead up to the horizon."""
        shorter, found = leads_to(best.lead)[:-1], []
        start = max(len(self.signal) - 2 * self.part, 0)
        signal, first_scored = self.signal[start:], max(self.known - start, self.part * (start > 0))
        with stage("Looking ahead", len(shorter) * len(signal), self.progress) as advance:
            for lead in shorter:
                method = best.for_lead(lead, self.signal[: self.known][-2 * self.part :])
                run = self.setup.of_channels(method.run(signal, advance))
                found.append(look_ahead(method, run, self.truth[start:], first_scored))
            return [*found, look_ahead(best, forecasts, self.truth, self.known)]
