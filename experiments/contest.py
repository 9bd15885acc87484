"""The long benchmarks: each contender is tuned on validation data, then tested over the seeds.

Unlike ``Study.enter``, which tries a fixed list of rates and keeps the models in memory, a contest
searches for the rate and keeps only scores, in a file from which an interrupted run can resume.
"""

import hashlib
import json
import math
import statistics
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from experiments.study import Settings, Study, count_weights, spread
from experiments.tuning import best_rate

#: The file of a finished benchmark's runs, trials included.
RECORD = "runs.jsonl"

#: For a config whose many validations would only slow a comparison.
VALIDATE_LAST = {"trainer.check_val_every_n_epoch": sys.maxsize}

_RATE = "model.optimizer.lr"
_TUNING_SEED = 1000


class Result(NamedTuple):
    """One run, as a line of the record."""

    name: str
    seed: int
    rate: float
    weights: int
    seconds: float
    #: The last value of each ``val_`` metric, and each ``test_`` metric unless it is a trial.
    scores: Mapping[str, float]
    #: A digest of the whole config, by which an interrupted benchmark knows the run.
    config: str


class Contender(NamedTuple):
    results: list[Result]

    @property
    def weights(self) -> int:
        return self.results[0].weights

    @property
    def rate(self) -> float:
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
        return [f"{self.weights:,}", f"{self.rate:g}", f"{self.seconds:.0f}"]


COSTS = ("weights", "rate", "seconds")


class Contest:
    """Runs variants of a study's config, and notes each run in the study's record as it ends.

    Args:
        trial: what differs in the runs that choose a rate, which never see the test data.
        goal: the validation metric that chooses it. It is lowered if it is a loss, else raised.
    """

    def __init__(self, study: Study, trial: Settings, goal: str = "val_loss") -> None:
        self.study, self._trial, self._goal = study, trial, goal
        self._results: dict[str, Result] = {}

    def enter(self, name: str, settings: Settings) -> Contender:
        """Search for the best rate, starting from the config's, and run every seed at it."""

        def loss(rate: float) -> float:
            trial = {**settings, **self._trial, _RATE: rate}
            value = self._run(name, trial, _TUNING_SEED).scores[self._goal]
            if math.isnan(value):
                return math.inf
            return value if self._goal == "val_loss" else -value

        rate = best_rate(loss, _rate_in(self.study.settled(settings, 0)))
        return self.repeat(name, settings, rate)

    def repeat(self, name: str, settings: Settings, rate: float, seeds: int = 0) -> Contender:
        """Run at a given rate, over ``seeds`` seeds, or by default over all the study's."""
        settings = {**settings, _RATE: rate}
        self.study.save_config(name, settings)
        seeds = seeds or self.study.seeds
        return Contender([self._run(name, settings, seed) for seed in range(seeds)])

    def _run(self, name: str, settings: Settings, seed: int) -> Result:
        settings = {**settings, "trainer.enable_checkpointing": False}  # so the last step is tested
        config = self.study.settled(settings, seed)
        digest = hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:12]
        if digest not in self._results:
            noted = {result.config: result for result in _read(self.study.record)}
            result = noted.get(digest) or self._train(name, settings, seed, digest)
            self._results[digest] = result
            _append(self.study.out / RECORD, result._replace(name=name))
        return self._results[digest]

    def _train(self, name: str, settings: Settings, seed: int, digest: str) -> Result:
        run = self.study.train(settings, seed, test=seed != _TUNING_SEED)
        last = {key: values[-1] for key, values in run.history.items() if key != "step"}
        scores = {key: round(value, 5) for key, value in (last | dict(run.scores)).items()}
        costs = count_weights(run.model), round(run.seconds, 1)
        rate = _rate_in(self.study.settled(settings, seed))
        _append(self.study.record, result := Result(name, seed, rate, *costs, scores, digest))
        print(f"{name}: seed {seed}, rate {result.rate:g}, {run.seconds:.0f} s", flush=True)
        return result


def _append(file: Path, result: Result) -> None:
    with file.open("a", encoding="utf-8") as lines:
        print(json.dumps(result._asdict()), file=lines)


def _read(file: Path) -> list[Result]:
    lines = file.read_text(encoding="utf-8").splitlines() if file.exists() else []
    return [Result(**json.loads(line)) for line in lines]


def contenders(file: Path) -> dict[str, Contender]:
    """A record's runs by name, without the trials."""
    found: dict[str, Contender] = {}
    for result in _read(file):
        if result.seed != _TUNING_SEED:
            found.setdefault(result.name, Contender([])).results.append(result)
    return found


def _rate_in(config: Mapping[str, Any]) -> float:
    return float(config["model"]["init_args"]["optimizer"]["init_args"]["lr"])
