"""The results of a forecast, and the model that a comparison keeps."""

from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from qtorch.data._options import as_reading
from qtorch.data._seen import recognise, remember
from qtorch.data._sensors import Columns
from qtorch.data._source import naming
from qtorch.forecast._filters import Filter
from qtorch.forecast._folder import checked_outputs, write_results
from qtorch.forecast._inputs import Samples, open_input, read
from qtorch.forecast._methods import LastValue
from qtorch.forecast._model_file import read_winner
from qtorch.forecast._origin import origin_of
from qtorch.forecast._progress import stage
from qtorch.forecast._report import Report
from qtorch.forecast._summary import summary
from qtorch.forecast._winner import RECENT_ROWS, Winner, look_ahead, rows_needed
from qtorch.lightning import Forecaster


class Forecast:
    """The results of forecasting a recording: scores, past forecasts and the future.

    :func:`compare` and :meth:`Model.forecast` return one. Its tables are pandas DataFrames in the
    recording's own units, and number its samples from 0. Printing it gives the summary that
    ``qtorch forecast`` prints.

    Args:
        report: the run's internal record. You need never build a Forecast yourself.

    Attributes:
        best: the name of the method that forecasts the future. A comparison chooses it on the
            training rows, so another may have a higher gain in :attr:`scores`.
        band_held: the share of the scored values that lay within that method's 90% error band, or
            NaN if there were too few errors to set a band.
        model: that method as a :class:`Model`, to apply to other samples. A filter has the weights
            that it had adapted to by the end of this recording.

    Example:
        On straight lines, the last value is wrong by each line's slope.

        >>> import pandas as pd
        >>> from qtorch.forecast import Forecast, compare
        >>> lines = pd.DataFrame([(t, 2 * t, 3 * t) for t in range(100)], columns=["x", "y", "z"])
        >>> result: Forecast = compare(lines, taps=2)
        >>> result.scores.filter(like="rmse").round(3).loc["last_value"].to_dict()
        {'rmse x': 1.0, 'rmse y': 2.0, 'rmse z': 3.0}
        >>> result.predictions[["row", "true y", "last_value y"]].round(3).iloc[-1].tolist()
        [99.0, 198.0, 196.0]
        >>> result.future[["row", "forecast y"]].round(3).iloc[0].tolist()
        [100.0, 200.0]
    """

    def __init__(self, report: Report) -> None:
        self._report = report
        self.best, self.band_held = report.winner.name, report.outlooks[-1].held
        self.model = Model(report.winner)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Each method's accuracy on the scored rows, indexed by the method's name.

        The columns are ``gain_db``, the prediction gain that :func:`compare` defines; ``rmse x``,
        the root mean square error of each channel x; and ``settings``, what tuning chose.
        """
        return self._report.scores.copy()

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """Each scored sample beside every method's forecast of it, made ``horizon`` samples before.

        The columns are ``row``, the sample's number in the file, and for each channel x, ``true x``
        and one for each method, such as ``qrls x``. The rows are in the order of time. ``true x``
        is NaN at a gap.
        """
        return self._report.predictions()

    @cached_property
    def future(self) -> pd.DataFrame:
        """The best method's forecast of the ``horizon`` samples after the recording's end.

        The columns are ``row``, the sample's number; ``ahead``, which counts from 1; for each
        channel x, ``forecast x`` and the edges ``low x`` and ``high x`` of its 90% error band; and
        ``band held``, the share of scored values that lay within the band for that distance ahead.
        """
        return self._report.future.copy()

    def save(self, folder: str | PathLike[str], *, progress: bool = False) -> list[Path]:
        """Write the files that ``qtorch forecast`` writes. On failure, the folder stays as it was.

        They are ``forecast.png``, ``predictions.csv``, ``future.csv`` and ``metrics.json``. A
        comparison also writes ``model.pt``, for :func:`load`.

        Args:
            folder: where to write. It is created if need be. Earlier results of the same recording
                are replaced, unless they were edited.
            progress: whether to show a progress bar.

        Returns:
            The files' paths.

        Raises:
            FileExistsError: if any other file would be replaced, or if these are the results of
                :meth:`Model.forecast` and the folder holds a model. Save them to another folder.
        """
        report, out = self._report, Path(folder).expanduser()
        outputs = checked_outputs(out, report.origin, report.values.numpy(), report.is_comparison)
        return write_results(report, outputs, progress)

    def __repr__(self) -> str:
        return summary(self._report)


class Model:
    """A comparison's best method, ready to forecast other recordings of the same channels.

    It holds the method's weights, each channel's mean and scale, and the latest errors, which set
    the error band. Get one from :func:`load`, or as the ``model`` of a :class:`Forecast`.

    Args:
        winner: the method's internal record. You need never build a Model yourself.

    Attributes:
        method: the method's name, such as ``"qrls"``.
        channels: the names of the columns that it was fitted to.
        taps: how many past samples it sees.
        horizon: how many samples ahead it forecasts.

    Example:
        Fitted to three cosines, it also continues cosines of five times the height.

        >>> from qtorch.forecast import Model, compare
        >>> time = torch.arange(120, dtype=torch.float64)[:, None]
        >>> waves = (torch.pi * time / torch.tensor([3, 4, 6])).cos()
        >>> model: Model = compare(waves, taps=2).model
        >>> model.method, model.taps, model.horizon
        ('least_squares', 2, 1)
        >>> future = model.forecast(5 * waves[:24]).future  # all three peak at sample 24
        >>> future.filter(like="forecast").round(3).values.tolist()
        [[5.0, 5.0, 5.0]]
    """

    def __init__(self, winner: Winner) -> None:
        self._winner, self.method = winner, winner.name
        self.channels = tuple(winner.setup.channels)
        self.taps, self.horizon = winner.setup.taps, winner.setup.horizon

    @cached_property
    def network(self) -> Forecaster:
        """The comparison's trained network, whether or not it won, to train further or to export.

        It is a :class:`~qtorch.lightning.Forecaster`, and changing it does not change this model.
        """
        setup, state = self._winner.setup, self._winner.network
        if state is None:
            raise FileNotFoundError(
                "release 0.2.0 kept the network in network.ckpt, which this model's folder lacked: "
                "restore that file, or compare afresh"
            )
        sizes = setup.taps, state["hidden"], setup.horizon
        with torch.random.fork_rng(devices=[]):
            module = Forecaster(
                setup.channels, setup.mean, setup.scale, *sizes, sensor_sizes=setup.sensor_sizes
            )
        module.network.load_state_dict(state["weights"])
        return module

    def forecast(
        self,
        samples: Samples,
        columns: Columns | None = None,
        *,
        clock: str | int | None = None,
        progress: bool = False,
        **reading: Any,
    ) -> Forecast:
        """Forecast another recording, scaled as the first was. The model itself does not change.

        Nothing is fitted, but a copy of a filter adapts as it goes, and is the result's ``model``.
        Every row from ``taps + horizon - 1`` on is scored, for this method and the last value,
        unless the model was fitted to it. If no row is left, the scores are NaN.

        Args:
            samples: as for :func:`compare`, with at least ``taps + horizon`` rows.
            columns: names, or positions from 0, in the order of ``channels``. By default, the
                columns with the model's names, wherever they stand, or all of a tensor's or an
                array's. Give them for a file or DataFrame if its names are not the model's.
            clock: as for :func:`compare`. By default, any column that was named there.
            progress: whether to show progress bars.
            **reading: as for :func:`compare`. By default, ``missing`` is the one that was given
                to the comparison.

        Returns:
            A :class:`Forecast` of the new recording.

        Raises:
            ValueError: for a gap, too few rows, or columns that differ from the model's.
        """
        winner, setup = self._winner, self._winner.setup
        options = as_reading(reading, TypeError)
        options = options._replace(missing=setup.missing) if options.missing is None else options
        with stage("Reading", None, progress):
            given = open_input(samples, options, setup.channels if columns is None else columns)
            source = given.source
            series = read(given, columns, options, clock, setup)
            origin = origin_of(given)
            del given  # a text file's table is many times the size of its samples
        if (rows := len(series.rows)) <= (first := setup.first_target):
            raise ValueError(
                f"{source}: {rows} rows are too few: {setup.taps} taps and a horizon of "
                f"{setup.horizon} need {first + 1}"
            )
        with naming(source):
            series.check_end(rows_needed(setup.taps, [lead.lead for lead in winner.leads]))
        signal, found = series.signal.scaled(setup.mean, setup.scale), []
        seen = recognise(winner.fitted, series.signal.samples, setup.scale)
        recent = max(RECENT_ROWS, 2 * first)
        total = rows + min(rows, recent) * (len(winner.leads) - 1)
        with stage("Forecasting", total, progress) as advance:
            for lead in winner.leads:
                method, start = winner.method(lead), -recent if lead.lead < setup.horizon else 0
                run = setup.of_channels(method.run(signal.part(start), advance))
                truth = setup.truth(signal, lead.lead).masked_fill(seen[:, None], torch.nan)
                found.append(look_ahead(method, run, truth[start:], 0, lead.errors))
        last_value = setup.of_channels(LastValue(setup.taps, setup.horizon).run(signal))
        forecasts = {"last_value": last_value[:rows], winner.name: run[:rows]}
        settings = {"last_value": "", winner.name: method.settings}
        adapted = replace(winner, leads=[lead for lead, _ in found])
        if isinstance(method, Filter):
            stretch = remember(series.signal.samples, setup.scale, rows)
            adapted = replace(adapted, fitted=[*winner.fitted, stretch])
        outlooks, facts = [outlook for _, outlook in found], {"fitted_rows": int(seen.sum())}
        report = Report(source, adapted, series, truth, first, forecasts, settings, outlooks)
        return Forecast(replace(report, facts=facts, origin=origin))

    def __repr__(self) -> str:
        sizes = f"taps={self.taps}, horizon={self.horizon}"
        return f"Model({self.method}, channels={self.channels}, {sizes})"


def load(folder: str | PathLike[str]) -> Model:
    """Load the model in a folder that ``qtorch forecast`` or :meth:`Forecast.save` wrote.

    Only tensors and plain values are read, so no code from the folder can run. A folder from
    release 0.1.0 holds only the network, which is then the model.

    Args:
        folder: the folder of a comparison's results, one that holds only one such folder, or the
            model's file.

    Returns:
        The comparison's best method, as a :class:`Model`.

    Raises:
        FileNotFoundError: if the folder holds no model.
        ValueError: if the model is damaged or too new, or the folder holds several.

    Example:
        >>> import tempfile
        >>> from qtorch.forecast import compare, load
        >>> time = torch.arange(120, dtype=torch.float64)[:, None]
        >>> waves = (torch.pi * time / torch.tensor([3, 4, 6])).cos()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     files = compare(waves, taps=2).save(folder)
        ...     model = load(folder)
        >>> future = model.forecast(waves[:25]).future  # cos 60°, cos 45° and cos 30° come next
        >>> future.filter(like="forecast").round(3).values.tolist()
        [[0.5, 0.707, 0.866]]
    """
    return Model(read_winner(Path(folder).expanduser()))
