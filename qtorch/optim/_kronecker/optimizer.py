"""What Muon and SOAP share: one optimizer for a whole model, with Adam's step for the rest."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from qtorch._core import compat
from qtorch._core.checks import check_option, check_real
from qtorch._core.dispatch import full_precision
from qtorch._core.numerics import widen_dtype
from qtorch._ops.adam import AdamSettings, adam_update
from qtorch.optim import _sphere
from qtorch.optim._adam_units import warn_if_units_misfit
from qtorch.optim._closure.sharding import any_sharded
from qtorch.optim._groups import MARKS, marks_in
from qtorch.optim._kronecker.batch import Batch, Form, Shapes, forms_of
from qtorch.optim._kronecker.guard import GradientGuard
from qtorch.optim._loading import CheckedOptimizer
from qtorch.optim._masters import MASTER, is_half
from qtorch.optim._moments import (
    check_adam_options,
    check_gradients,
    mean_square,
    read_step,
    spread,
    states_by_owner,
)

# A batch's temporaries are several times its size, so it stops growing at this many numbers.
_MOST_IN_A_BATCH = 2**24


class KroneckerOptimizer(CheckedOptimizer):
    """Steps all but the matrices, which a subclass steps. A refused step changes nothing."""

    _warned_of_units = False

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the present gradients.

        Args:
            closure: if given, it is called first to compute the gradients, and its result returned.

        Raises:
            FloatingPointError: if a gradient is NaN or infinite. On a GPU that step takes zeros
                for its gradients, and the next one raises.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        self._take_step()
        return loss

    @compat.never_compiled  # a graph would be fixed to one step count
    def _take_step(self) -> None:
        name = type(self).__name__
        plans = [self._plan(group) for group in self.param_groups]
        joined = [form.join([p.grad for p in params]) for plan in plans for form, params in plan]
        self._guard.admit(joined)
        batches = self._batches(plans)
        gradients = dict(zip(chain.from_iterable(batches), joined, strict=True))
        if not self._warned_of_units:
            self._warned_of_units = warn_if_units_misfit(name, self.state, self.param_groups)
        for group, own in zip(self.param_groups, batches, strict=True):
            for device in dict.fromkeys(gradients[batch].device for batch in own):
                with full_precision(device):
                    here = {b: gradients[b] for b in own if gradients[b].device == device}
                    self._step_group(here, group)

    def _step_matrices(self, gradients: Mapping[Batch, Tensor], group: dict[str, Any]) -> None:
        """Move the batches of one group and device. It may overwrite their gradients."""
        raise NotImplementedError

    def _matrix_shapes(self, form: Form, group: Mapping[str, Any]) -> Shapes:
        raise NotImplementedError

    def _step_group(self, gradients: Mapping[Batch, Tensor], group: dict[str, Any]) -> None:
        for batch in gradients:
            batch.start_step()
        shrinking = [p for batch in gradients if batch.form.kind != "unit" for p in batch.values]
        if group["weight_decay"] and shrinking:
            compat.foreach_mul_(shrinking, 1 - float(group["lr"]) * group["weight_decay"])
        for batch, gradient in gradients.items():
            if group["maximize"]:
                gradient.neg_()
            if batch.form.kind == "unit":
                _step_on_sphere(batch, gradient, group)
            elif batch.form.kind == "entries":
                batch.move(adam_step(batch, gradient, group))
        self._step_matrices({b: g for b, g in gradients.items() if b.form.kind == "matrix"}, group)
        for batch in gradients:
            batch.finish_step()

    def _plan(self, group: dict[str, Any]) -> list[tuple[Form, list[Tensor]]]:
        """A group's moving parameters, sorted into batches."""
        moving = [p for p in group["params"] if p.grad is not None and p.numel()]
        self._check_unsharded(moving)
        check_gradients(type(self).__name__, moving)
        _sphere.check_before_step(moving, group, self.state)
        alike: dict[tuple[Any, ...], list[list[Tensor]]] = defaultdict(lambda: [[]])
        sizes: dict[tuple[Any, ...], int] = defaultdict(int)
        for p, form in forms_of(moving, group).items():
            key = form, p.dtype, p.device, self.state.get(p, {}).get("step", 0)
            if sizes[key] and sizes[key] + p.numel() > _MOST_IN_A_BATCH:
                alike[key].append([])
                sizes[key] = 0
            alike[key][-1].append(p)
            sizes[key] += p.numel()
        return [(key[0], params) for key, runs in alike.items() for params in runs]

    def _batches(self, plans: Sequence[list[tuple[Form, list[Tensor]]]]) -> list[list[Batch]]:
        """Each group's batches. Those of the last step serve again where nothing has changed."""
        known: dict[Hashable, Batch] = {}
        batches: list[list[Batch]] = [[] for _ in plans]
        for group, plan, own in zip(self.param_groups, plans, batches, strict=True):
            for form, params in plan:
                layout = tuple(self._shapes(params[0], form, group).items())
                members = tuple((id(p), p.shape) for p in params)
                key = form, params[0].dtype, params[0].device, layout, members
                batch = self._known_batches.get(key)
                if batch is None or not batch.holds([self.state.get(p, {}) for p in params]):
                    shapes = [self._shapes(p, form, group) for p in params]
                    for p, expected in zip(params, shapes, strict=True):
                        _check_entry(p, self.state.get(p, {}), expected)
                    batch = Batch(params, form, [self.state[p] for p in params], shapes)
                own.append(known.setdefault(key, batch))
        self._known_batches = known
        return batches

    @cached_property
    def _known_batches(self) -> dict[Hashable, Batch]:
        return {}

    @cached_property
    def _guard(self) -> GradientGuard:
        return GradientGuard(type(self).__name__)

    def _shapes(self, p: Tensor, form: Form, group: Mapping[str, Any]) -> Shapes:
        shape = tuple(p.shape)
        master = {MASTER: shape} if is_half(p) else {}
        if form.kind == "matrix":
            count = p.numel() // (math.prod(form.sides) * form.components)
            stack = (count,) if count > 1 else ()
            of_one = self._matrix_shapes(form, group)
            return {name: (*stack, *own) for name, own in of_one.items()} | master
        squares = (*shape[:-1], 1) if form.components == 4 else shape
        return {"exp_avg": shape, "exp_avg_sq": squares} | master

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        for group in groups:
            check_adam_options(group)
            check_option("matrix", group["matrix"], (True, False))
            _check_stacked(group.get("stacked"))

    def _check_parameters(self, group: dict[str, Any]) -> None:
        self._check_unsharded(group["params"])
        super()._check_parameters(group)

    def _check_unsharded(self, params: Sequence[Tensor]) -> None:
        if any_sharded(params):
            raise RuntimeError(
                f"{type(self).__name__} does not work under fully_shard (FSDP2) or tensor "
                "parallelism, and a parameter is a DTensor. It needs each matrix whole: use "
                "DistributedDataParallel, or QuaternionAdam"
            )

    def _kinds_for_earlier_state(self, own: dict[str, Any], started: list[bool]) -> dict[str, Any]:
        """Averages of one form do not convert to another, so such a run carries on as it began."""
        pairs = zip(marks_in(own), started, strict=True)
        kinds = {MARKS: ["marked" if has_state else mark for mark, has_state in pairs]}
        return kinds | {"stacked": False} if any(started) else kinds

    def _read_state(self, state: dict[Any, Any], groups: list[dict[str, Any]]) -> dict[Any, Any]:
        loaded = {}
        forms = {p: form for g in groups for p, form in forms_of(g["params"], g).items()}
        for p, group, stored in states_by_owner(state, groups):
            _check_entry(p, stored, self._shapes(p, forms[p], group))
            wide = widen_dtype(p.dtype)
            names = [name for name in stored if name != "step"]
            tensors = {name: stored[name].detach().to(p.device, wide, copy=True) for name in names}
            loaded[p] = {**tensors, "step": read_step(stored["step"])}
        return loaded


def adam_step(
    batch: Batch, gradient: Tensor, group: Mapping[str, Any], nesterov: bool = False
) -> Tensor:
    """Update the moments, and return the change that Adam would make."""
    (beta1, beta2), mean, square = group["betas"], batch.state["exp_avg"], batch.state["exp_avg_sq"]
    correction = math.sqrt(1 - beta2**batch.step)
    rate = -float(group["lr"]) / (1 - beta1 ** (batch.step + nesterov))
    eps, change = max(group["eps"], torch.finfo(mean.dtype).tiny), torch.zeros_like(mean)
    settings = AdamSettings(1 - beta1, 1 - beta2, correction, eps, rate, nesterov * (1 - beta1))
    if adam_update(change, gradient, mean, square, settings):
        return change
    square.lerp_(mean_square(gradient, square), 1 - beta2)  # first, as in QuaternionAdam
    mean.lerp_(gradient, 1 - beta1)
    scale = square.sqrt().div_(correction).add_(eps)
    ahead = mean.lerp(gradient, 1 - beta1) if nesterov else mean
    return change.addcdiv_(ahead, spread(scale, mean), value=rate)


def _step_on_sphere(batch: Batch, gradient: Tensor, group: Mapping[str, Any]) -> None:
    q = batch.form.join(batch.values)
    gradient = _sphere.gradient_for_adam(q, gradient)
    moved = _sphere.moved_by_adam(q, adam_step(batch, gradient, group))
    compat.foreach_copy_(batch.values, batch.split(moved))


def _check_stacked(stacked: object) -> None:
    are_shapes = isinstance(stacked, list) and all(isinstance(s, list | tuple) for s in stacked)
    if not (are_shapes or isinstance(stacked, bool | None)):
        raise ValueError(f"stacked must be True, False or a list of shapes, got {stacked!r}")


def _check_entry(p: Tensor, entry: Mapping[str, Any], shapes: Shapes) -> None:
    shapes = {**shapes, MASTER: tuple(p.shape)}  # which comes and goes as the model is cast
    needed = {"step", *shapes} - {MASTER}
    if entry and entry.keys() - {MASTER} != needed:
        raise ValueError(
            f"a parameter of shape {tuple(p.shape)} has the state {sorted(entry)} and needs "
            f"{sorted(needed)}, so that is another optimizer's, or that of other options"
        )
    for name in (name for name in shapes if name in entry):
        check_real(name, entry[name])
        if entry[name].shape != shapes[name]:
            raise ValueError(
                f"a parameter of shape {tuple(p.shape)} has {name} of shape "
                f"{tuple(entry[name].shape)}, which belongs to another parameter. Load a matching "
                "state, or build a new optimizer"
            )
