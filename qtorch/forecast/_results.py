"""What a user holds: a forecast, and the model that it keeps."""

from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from qtorch.data._sensors import Columns
from qtorch.forecast._folder import read_winner, write_results
from qtorch.forecast._inputs import Samples, as_reading, open_input, read_like
from qtorch.forecast._methods import LastValue
from qtorch.forecast._progress import stage
from qtorch.forecast._report import Report
from qtorch.forecast._summary import summary
from qtorch.forecast._winner import RECENT_ROWS, Winner, look_ahead


class Forecast:
    """What :func:`compare` and :meth:`Model.forecast` return. It prints as the command's table.

    Its tables are DataFrames in the recording's own units. Rows count from 0.

    Attributes:
        best: the name of the method that forecasts the future.
        band_held: the share of that method's scored values that lay in their 90% band.
        model: that method, to apply to other samples. A filter is as this run left it.
    """

    def __init__(self, report: Report) -> None:
        self._report = report
        self.best, self.band_held = report.winner.name, report.outlooks[-1].held
        self.model = Model(report.winner)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each method: ``gain_db``, ``rmse`` of each channel, and ``settings``."""
        return self._report.scores.copy()

    @cached_property
    def predictions(self) -> pd.DataFrame:
        """A row for each scored sample: ``row``, and each channel's truth and forecasts."""
        return self._report.predictions()

    @cached_property
    def future(self) -> pd.DataFrame:
        """A row for each sample up to the horizon: each channel's forecast, low and high."""
        return self._report.future.copy()

    def save(self, folder: str | PathLike[str], *, progress: bool = False) -> list[Path]:
        """Write the command's files, and return their paths. If it fails, the folder is as it was.

        Only a comparison's files include the model. The results of applying one are refused
        where a model is stored, so that they cannot pass for its own.
        """
        return write_results(self._report, Path(folder).expanduser(), progress)

    def __repr__(self) -> str:
        return summary(self._report)


class Model:
    """A comparison's best method, with its scale. It comes from :func:`load` or :func:`compare`.

    Attributes:
        method: the method's name.
        channels: the columns that it was fitted to.
        taps: how many past samples it sees.
        horizon: how many samples ahead it forecasts.
    """

    def __init__(self, winner: Winner) -> None:
        self._winner, self.method = winner, winner.name
        self.channels = tuple(winner.setup.channels)
        self.taps, self.horizon = winner.setup.taps, winner.setup.horizon

    def forecast(
        self,
        samples: Samples,
        columns: Columns | None = None,
        *,
        progress: bool = False,
        **reading: Any,
    ) -> Forecast:
        """Forecast another recording, with the stored scale. The model itself does not change.

        Nothing is fitted, but a filter adapts as it goes. Every row that has a past is scored.

        Args:
            samples: as for :func:`compare`, of at least ``taps + horizon`` rows.
            columns: by default, those with the model's names, in whatever order they stand. Give
                them where only one of the two recordings has names.
            progress: whether to show bars.
            **reading: as for :func:`compare`. ``missing`` is by default the comparison's.

        Raises:
            ValueError: if the columns differ from the model's.
        """
        winner, setup = self._winner, self._winner.setup
        options = as_reading(reading)
        options = options._replace(missing=setup.missing) if options.missing is None else options
        with stage("Reading", None, progress):
            given = open_input(samples, options)
            source, sensors = (
                given.source,
                read_like(given, columns, options, setup.channels, setup.sensor_sizes),
            )
            del given
        if (rows := len(sensors.samples)) <= (first := setup.first_target):
            raise ValueError(
                f"{source}: {rows} rows are too few: {setup.taps} taps and a horizon of "
                f"{setup.horizon} need {first + 1}"
            )
        signal, found = setup.scaled(sensors.samples), []
        truth = setup.of_channels(signal)
        recent = max(RECENT_ROWS, 2 * first)
        total = rows + min(rows, recent) * (len(winner.leads) - 1)
        with stage("Forecasting", total, progress) as advance:
            for lead in winner.leads:
                method, start = winner.method(lead), -recent if lead.lead < setup.horizon else 0
                run = setup.of_channels(method.run(signal[start:], advance))
                found.append(look_ahead(method, run, truth[start:], 0, lead.errors))
        last_value = setup.of_channels(LastValue(setup.taps, setup.horizon).run(signal))
        forecasts = {"last_value": last_value[:rows], winner.name: run[:rows]}
        settings = {"last_value": "", winner.name: method.settings}
        adapted = Winner(setup, winner.name, [lead for lead, _ in found])
        values, outlooks = setup.of_channels(sensors.samples), [outlook for _, outlook in found]
        return Forecast(Report(source, adapted, values, first, forecasts, settings, outlooks))

    def __repr__(self) -> str:
        sizes = f"taps={self.taps}, horizon={self.horizon}"
        return f"Model({self.method}, channels={self.channels}, {sizes})"


def load(folder: str | PathLike[str]) -> Model:
    """The model in a folder that ``qtorch forecast`` or :meth:`Forecast.save` wrote.

    It reads only tensors and plain values, so it runs no code from the folder. One that release
    0.1.0 wrote holds only the network, which is then the model.

    >>> import tempfile
    >>> from qtorch.forecast import compare, load
    >>> walk = torch.randn(400, 3).cumsum(0)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     files = compare(walk[:300], taps=2).save(folder)
    ...     model = load(folder)
    >>> model.forecast(walk[300:]).future.row.tolist()
    [100]
    """
    return Model(read_winner(Path(folder).expanduser()))
