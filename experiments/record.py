"""A comparison's results, and the file of them from which an interrupted one can resume."""

import json
import math
import statistics
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

#: The file of a finished comparison's runs, trials included.
RECORD = "runs.jsonl"
#: The seed of the trials, which are the runs that choose a learning rate. It is never scored.
TUNING_SEED = 1000
COSTS = ("weights", "rate", "seconds")


class Result(NamedTuple):
    """One run, as a line of the record."""

    name: str
    seed: int
    #: None if the optimizer chooses its own steps.
    rate: float | None
    weights: int
    seconds: float
    scores: Mapping[str, float]
    #: A digest of the whole config, by which a resumed comparison knows the run.
    config: str


class Run(NamedTuple):
    """One run, in memory."""

    model: Any
    data: Any
    #: Each logged ``val_`` metric after each epoch, and ``step``, the steps taken by then.
    history: dict[str, list[float]]
    #: Each ``val_`` metric's last value, or its best if that chose the checkpoint, and each
    #: ``test_`` metric unless it is a trial.
    scores: Mapping[str, float]
    #: The time in training steps and their batches, except the first, which may compile kernels.
    seconds: float


class Entry(NamedTuple):
    """One variant's result for each seed, and the runs themselves if they were kept."""

    results: list[Result]
    runs: tuple[Run, ...] = ()

    @property
    def weights(self) -> int:
        return self.results[0].weights

    @property
    def rate(self) -> float | None:
        return self.results[0].rate

    @property
    def seconds(self) -> float:
        return statistics.fmean(result.seconds for result in self.results)

    def values(self, metric: str) -> list[float]:
        return [result.scores[metric] for result in self.results]

    def score(self, metric: str, digits: int, factor: float = 1) -> str:
        return spread([factor * value for value in self.values(metric)], f".{digits}f")

    def costs(self) -> list[str]:
        """The cells under ``COSTS``."""
        rate = "" if self.rate is None else f"{self.rate:g}"
        return [f"{self.weights:,}", rate, f"{self.seconds:.0f}"]

    def row(self, metric: str, digits: int, factor: float = 1) -> list[str]:
        """Its weights, its learning rate and its score."""
        return [*self.costs()[:2], self.score(metric, digits, factor)]


def append(file: Path, result: Result) -> None:
    with file.open("a", encoding="utf-8") as lines:
        print(json.dumps(result._asdict()), file=lines)


def read(file: Path) -> list[Result]:
    lines = file.read_text(encoding="utf-8").splitlines() if file.exists() else []
    return [Result(**json.loads(line)) for line in lines]


def entries(file: Path) -> dict[str, Entry]:
    """A record's runs by name, without the trials."""
    found: dict[str, Entry] = {}
    for result in read(file):
        if result.seed != TUNING_SEED:
            found.setdefault(result.name, Entry([])).results.append(result)
    return found


def spread(values: Iterable[float], form: str) -> str:
    """The mean ± the standard deviation over seeds."""
    values = list(values)
    mean = f"{statistics.fmean(values):{form}}"
    varies = len(set(values)) > 1 and all(map(math.isfinite, values))
    return f"{mean} ± {statistics.stdev(values):{form}}" if varies else mean
