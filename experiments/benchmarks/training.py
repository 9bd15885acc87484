"""Muon and SOAP against AdamW, by the time that they take to reach its final validation loss.

Every run warms up for 5% of its steps and then decays linearly to zero, so a run cannot be cut
short: each challenger makes runs of two lengths, between which its time is interpolated.
"""

import json
import math
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure

from experiments.benchmarks.jobs import Job
from experiments.benchmarks.timing import Row
from experiments.study import best_rate
from qtorch._doctor.timing import seconds
from qtorch.optim import QuaternionMuon, QuaternionSOAP, param_groups

_BASELINE = "AdamW"
_TUNING_SEED, _SEEDS = 100, (0, 1, 2)
#: The challengers' steps, as shares of the baseline's. They are tuned on the first.
_SHARES = (0.55, 0.8)
_FIRST_RATE, _TURNS = 0.012, 100
#: What a thorough tuning tries after the rate, one at a time.
_FURTHER_OPTIONS: list[dict[str, Any]] = [{"betas": (0.8, 0.999)}, {"weight_decay": 0.1}]


def _flattened(kind: Callable[..., Any]) -> Callable[..., Any]:
    """The real method, on each weight's components side by side."""
    return lambda groups, **options: kind(
        [g | {"quaternion": not g["matrix"] and g["quaternion"]} for g in groups], **options
    )


OPTIMIZERS: dict[str, Callable[..., Any]] = {
    _BASELINE: partial(torch.optim.AdamW, fused=True),
    "QuaternionSOAP": QuaternionSOAP,
    "QuaternionMuon": QuaternionMuon,
    "real SOAP": _flattened(QuaternionSOAP),
    "real Muon": _flattened(QuaternionMuon),
}


class Result(NamedTuple):
    loss: float
    #: For everything but the validation, and for the optimizer's steps alone.
    seconds: float
    own_seconds: float


class _Run:
    def __init__(
        self, job: Job, name: str, options: Mapping[str, Any], steps: int, seed: int
    ) -> None:
        torch.manual_seed(seed)
        self._job, self._model, self._steps, self._done = job, job.model(), steps, 0
        self._batches = job.batches(torch.Generator().manual_seed(seed))
        groups = param_groups(self._model, roles=True)
        self._optimizer = OPTIMIZERS[name](groups, **{"weight_decay": 0.01, **options})
        self._schedule = torch.optim.lr_scheduler.LambdaLR(
            self._optimizer, lambda t: min((t + 1) / (0.05 * steps), (steps - t) / (0.95 * steps))
        )
        self._seconds = self._own_seconds = 0.0

    def advance_to(self, share: float) -> None:
        start = time.perf_counter()
        while self._done < round(share * self._steps):
            self._optimizer.zero_grad()
            self._job.loss(self._model, next(self._batches)).backward()
            torch.nn.utils.clip_grad_norm_(self._model.parameters(), 1.0)
            self._own_seconds += seconds(self._optimizer.step)
            self._schedule.step()
            self._done += 1
        self._seconds += time.perf_counter() - start

    def finish(self) -> Result:
        self.advance_to(1)
        return Result(self._job.validation_loss(self._model), self._seconds, self._own_seconds)


def run(
    job: Job,
    out: Path,
    target: float | None,
    names: Iterable[str] = OPTIMIZERS,
    *,
    thorough: bool = False,
) -> Iterator[Row]:
    """Tune each optimizer alike on one seed, and race them on three others."""
    label = job.name + ", tuned further" * thorough
    settings = {
        name: _tuned(job, name, out / f"{job.name} tuning.json", thorough) for name in names
    }
    races = [_race(job, settings, seed) for seed in _SEEDS]
    (out / f"{label}.json").write_text(json.dumps({"settings": settings, "races": races}))
    _plot(label, races, out / f"{label}.png")
    goals = [race[_BASELINE][0] for race in races]
    loss, spent, _ = map(statistics.mean, zip(*goals, strict=True))
    for name in list(settings)[1:]:
        results = [race[name] for race in races]
        low, ratio, high = sorted(
            g.seconds / _time_to(g.loss, *r) for g, r in zip(goals, results, strict=True)
        )
        outside = sum(
            not r[1].loss <= g.loss <= r[0].loss for g, r in zip(goals, results, strict=True)
        )
        share = statistics.median(r.own_seconds / r.seconds for pair in results for r in pair)
        note = f"{share:.1%} of the time in the optimizer; {settings[name]}"
        note += f"; extrapolated on {outside} seeds" * bool(outside)
        against = f"AdamW, {loss:.3f} in {spent:.0f} s with {settings[_BASELINE]}"
        wanted = target if name.startswith("Quaternion") else None
        yield Row(f"{label}, {name}", against, ratio, low, high, wanted, note)


def _lengths(job: Job, name: str) -> list[int]:
    return [round(share * job.steps) for share in ((1,) if name == _BASELINE else _SHARES)]


def _tuned(job: Job, name: str, notes: Path, thorough: bool) -> dict[str, Any]:
    """The rate that beats half and twice itself. ``notes`` keeps the losses for a rerun."""
    steps = _lengths(job, name)[0]

    def loss(options: Mapping[str, Any]) -> float:
        known, key = (
            json.loads(notes.read_text()) if notes.exists() else {},
            f"{name} {steps} {options}",
        )
        if key not in known:
            try:
                known[key] = _Run(job, name, options, steps, _TUNING_SEED).finish().loss
            except FloatingPointError:
                known[key] = math.inf
            notes.write_text(json.dumps(known, indent=1))
        return math.inf if math.isnan(known[key]) else known[key]

    best: dict[str, Any] = {"lr": best_rate(lambda rate: loss({"lr": rate}), _FIRST_RATE)}
    for options in _FURTHER_OPTIONS if thorough else ():
        best = min(best, best | options, key=loss)
    return best


def _race(
    job: Job, settings: Mapping[str, Mapping[str, Any]], seed: int
) -> dict[str, list[Result]]:
    """All runs take turns, which exposes them alike to the machine's drift."""
    for name, options in settings.items():
        _Run(job, name, options, 6, seed).advance_to(1)  # kernels are compiled once on a machine
    runs = {
        name: [_Run(job, name, options, steps, seed) for steps in _lengths(job, name)]
        for name, options in settings.items()
    }
    for turn in range(1, _TURNS):
        for own in runs.values():
            for each in own:
                each.advance_to(turn / _TURNS)
    return {name: [each.finish() for each in own] for name, own in runs.items()}


def _time_to(loss: float, short: Result, long: Result) -> float:
    """With the loss linear in the logarithm of the time."""
    share = (short.loss - loss) / (short.loss - long.loss)
    return short.seconds * (long.seconds / short.seconds) ** share


def _plot(title: str, races: Sequence[Mapping[str, list[Result]]], path: Path) -> None:
    figure = Figure(figsize=(8, 4), layout="constrained")
    axes = figure.subplots()
    for name in races[0]:
        # The machine's speed drifts between seeds, and not within one.
        points = [
            [(r.seconds / race[_BASELINE][0].seconds, r.loss) for r in race[name]] for race in races
        ]
        x, y = torch.tensor(points).unbind(-1)
        spread = torch.stack([y.mean(0) - y.amin(0), y.amax(0) - y.mean(0)])
        style = "o--" if name.startswith("real") else "o-"
        axes.errorbar(x.mean(0), y.mean(0), spread, fmt=style, capsize=2, label=name)
        if name == _BASELINE:
            axes.axhline(float(y.mean()), color="0.7", lw=1, zorder=0)
    axes.set(title=title, xlabel="time, as a share of AdamW's", ylabel="final validation loss")
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=90)
