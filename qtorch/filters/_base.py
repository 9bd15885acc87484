"""What all adaptive filters share: their state, and sending a call to a kernel or to torch ops."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_option, check_quaternion
from qtorch._core.compat import (
    ModuleWithWideState,
    QuaternionModule,
    in_recomputation,
    never_compiled,
    own_buffers,
)
from qtorch._core.devices import float64_device
from qtorch._core.dispatch import autocast_enabled
from qtorch._core.numerics import widen_dtype
from qtorch._kernels.filter_rules import FilterFailure, FilterLayout, Rule, has_tensor_settings
from qtorch._ops.filters import run_filter, run_lms
from qtorch.filters import _torch_path
from qtorch.filters._checks import check_state, checked_signals
from qtorch.filters._nonfinite import finite_samples, nonfinite_error, without_gaps
from qtorch.filters._placement import on_the_cpu, suits_the_cpu
from qtorch.filters._state import load_whole, store, widened_level


class DivergenceError(RuntimeError):
    """The error that an adaptive filter raises when its weights run away.

    That is when an update overshoots while the error is a million times the largest target so far,
    or when a number overflows. The message suggests a remedy, and the filter's state is as it was
    before the call.

    Example:
        For an input with |x|² = 4, steps above 0.5 are unstable:

        >>> layer, x = qtorch.filters.QLMS(1, 1, step=10.0), torch.ones(100, 1, 4)
        >>> try:
        ...     layer(x, x)
        ... except qtorch.filters.DivergenceError:
        ...     print("diverged, and the weight is still", layer.weight.flatten())
        diverged, and the weight is still tensor([0., 0., 0., 0.])
    """


class FilterRun(NamedTuple):
    """What :meth:`AdaptiveFilter.run` returns."""

    output: Tensor
    error: Tensor
    weights: Tensor | None


class AdaptiveFilter(QuaternionModule, ModuleWithWideState):
    """The base class of the adaptive filters, which holds their state and their common interface.

    Build one of its subclasses: :class:`QLMS`, :class:`QRLS` or :class:`QAffineProjection`. They
    differ in how they update the weights. Each computes its output at time t from the latest
    ``taps`` samples, with the Hamilton product ⊗::

        y[t, o] = Σ_n Σ_k weight[o, n, k] ⊗ x[t − k, n]

    The samples that one output sees, over all taps k and inputs n, form a vector: the regressor.

    ``layer(x, d)`` adapts towards the targets d, and returns each output as it was before that
    sample's update. ``layer(x)`` only filters. The filter remembers its latest inputs from call to
    call, in training and evaluation mode alike, so any split of a signal into chunks gives the
    same output. All state is in buffers and is stored detached. The weights and the remembered
    inputs start at zero. A call that raises, or that Ctrl-C stops, changes all the state or none.

    A numeric setting, such as a step, may be a tensor of one element, and then gets its gradient.

    The one setting that has units is ``"auto"`` by default. The filter then adapts alike whatever
    the units of x and d, and guards against bursts: while it adapts, an output of over twice the
    largest target so far is folded back towards zero. Given a number, it follows its formula alone.

    Args:
        in_features: the number of input quaternions.
        out_features: the number of output quaternions.
        taps: how many of the latest samples an output sees.
        widely_linear: also filter the involutions x^i, x^j and x^k, with weights of their own,
            where x^μ = μ x μ⁻¹. The filter can then represent every real-linear map.
        convention: ``"T"`` for y = wᵀx, as above, or ``"H"`` for y = wᴴx, which gives the same
            output and stores the conjugate weight.
        streams: run this many independent filters, along a new leading dimension.
        horizon: output t uses the weights as they were after the update on sample t − ``horizon``.
            Set it to how far d is ahead of x, so that a forecast never learns from samples yet to
            arrive.
        nonfinite: ``"raise"`` on a NaN or infinite sample, or ``"skip"``. A skipped target causes
            no update. A skipped input counts as zero, and pauses updates while any tap holds it.
        device: where the state lives.
        dtype: the state's dtype, float32 or float64. A cast of the module to a half type leaves
            the state as it is, and the filter then takes and returns signals of the half type.

    Raises:
        ValueError: from a call, if a sample is NaN or infinite and ``nonfinite="raise"``.
        DivergenceError: from a call, if the weights run away.

    Shape:
        - x: ``(T, in_features, 4)``, for T samples
        - d and y: ``(T, out_features, 4)``
        - ``weight``: ``(out_features, in_features, taps, 4)``. If widely linear, it has a leading
          dimension of 4, for x, x^i, x^j and x^k.
        - With ``streams``, each of these has that dimension in front.

    Example:
        A signal gives the same output whole or in chunks:

        >>> layer = qtorch.filters.QLMS(1, 1, taps=3)
        >>> isinstance(layer, qtorch.filters.AdaptiveFilter)
        True
        >>> x, d = torch.randn(2, 10, 1, 4)
        >>> whole = layer(x, d)
        >>> layer.reset()
        >>> chunks = [layer(x[:4], d[:4]), layer(x[4:], d[4:])]
        >>> torch.allclose(torch.cat(chunks), whole, atol=1e-6)
        True
    """

    weight: Tensor
    past_weights: Tensor
    delay_line: Tensor
    peak: Tensor
    paused: Tensor

    #: The algorithm's attributes that ``repr`` shows.
    _settings: tuple[str, ...]
    #: The buffers that ``reset(weights=False)`` keeps, beside the weights.
    _learnt_state: tuple[str, ...] = ("ceilings",)
    #: Whether the output passes through tanh.
    _squashed = False
    #: Whether an automatic setting follows the recent peak of ‖x‖², in a buffer ``level``.
    _follows_level = True

    def __init__(
        self,
        in_features: int,
        out_features: int,
        taps: int = 1,
        *,
        widely_linear: bool = False,
        convention: str = "T",
        streams: int | None = None,
        horizon: int = 1,
        nonfinite: str = "raise",
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        sizes = {"in_features": in_features, "out_features": out_features, "taps": taps}
        for name, size in {**sizes, "horizon": horizon}.items():
            check_count(name, size, 1)
        if streams is not None:
            check_count("streams", streams, 1)
        check_option("convention", convention, ("T", "H"))
        check_option("nonfinite", nonfinite, ("raise", "skip"))
        check_option("dtype", dtype, (None, torch.float32, torch.float64))
        self.in_features, self.out_features, self.taps = in_features, out_features, taps
        self.widely_linear, self.convention = bool(widely_linear), convention
        self.streams, self.horizon, self.nonfinite = streams, horizon, nonfinite
        self._leading = () if streams is None else (streams,)
        self._initial: dict[str, float] = {}
        self._always_double: list[str] = []
        self.register_load_state_dict_pre_hook(_complete_loaded_state)

        dtype = widen_dtype(dtype or torch.get_default_dtype())
        shape = (*([4] if widely_linear else []), *(out_features, in_features, taps), 4)
        self.register_buffer(
            "weight", torch.zeros(*self._leading, *shape, device=device, dtype=dtype)
        )
        self._add_state("past_weights", horizon - 1, *shape)
        self._add_state("delay_line", taps - 1, in_features, 4)
        # The largest squared target so far, against which divergence is judged.
        self._add_state("peak", double=True)
        # For how many more samples a skipped input stays in the taps.
        self._add_state("paused", double=True)

    def forward(self, x: Tensor, d: Tensor | None = None) -> Tensor:
        """Filter a signal, and adapt the weights if there are targets.

        Args:
            x: the input, ``(T, in_features, 4)``.
            d: the targets, ``(T, out_features, 4)``. Without them the weights stay as they are.
        """
        return self._process(x, d, False)[0]

    def run(self, x: Tensor, d: Tensor, *, trajectory: bool = False) -> FilterRun:
        """Adapt as ``layer(x, d)`` does, and also return the error and, if asked, the weights.

        Args:
            x: the input, ``(T, in_features, 4)``.
            d: the targets, ``(T, out_features, 4)``.
            trajectory: whether to record the weights after each sample.

        Returns:
            A named tuple of the ``output`` y, the ``error`` d − y and ``weights``. With
            ``trajectory``, ``weights`` stacks the recorded weights along a dimension T that comes
            after any streams. Otherwise it is None.
        """
        check_quaternion("d", d)
        # Go through __call__ where possible, so that the module's hooks run.
        y, weights = self._process(x, d, True) if trajectory else (self(x, d), None)
        return FilterRun(y, d - y, weights)

    @torch.no_grad()
    def reset(self, weights: bool = True) -> None:
        """Forget the past samples, to start a new signal.

        Args:
            weights: also zero the weights. With False, the filter keeps what it has learnt: its
                weights, and in :class:`QRLS` the inverse covariance too.
        """
        buffers = own_buffers(self)
        values = self._starting_from(torch.zeros_like(self.weight) if weights else self.weight)
        for name, initial in self._initial.items():
            if weights or name not in (*self._learnt_state, "past_weights"):
                values[name] = buffers[name].new_full((), initial)
        store(buffers, values)

    @torch.no_grad()
    def set_weight(self, weight: Tensor) -> None:
        """Replace the weights, and continue from the new ones.

        Unlike a copy into ``weight``, this also replaces the earlier weights that a ``horizon``
        above 1 still uses.

        Args:
            weight: a tensor of the shape of ``weight``, such as :func:`wiener` returns. Without
                the dimension of streams, every stream gets the same weights.
        """
        check_quaternion("weight", weight)
        if weight.shape not in (self.weight.shape, self.weight.shape[len(self._leading) :]):
            raise ValueError(
                f"weight must have shape {tuple(self.weight.shape)}, got {tuple(weight.shape)}"
            )
        store(own_buffers(self), self._starting_from(weight))

    def extra_repr(self) -> str:
        names = ("taps", *self._settings, "widely_linear", "convention", "streams", "horizon")
        values = [getattr(self, name) for name in names]
        shown = ["learned" if isinstance(value, Tensor) else repr(value) for value in values]
        settings = ", ".join(f"{name}={value}" for name, value in zip(names, shown, strict=True))
        return f"{self.in_features}, {self.out_features}, {settings}"

    # What each algorithm supplies.

    def _rule(self, state: Mapping[str, Any]) -> Rule:
        """The settings, with the algorithm's own buffers taken from ``state``."""
        raise NotImplementedError

    def _adapt(self, rule: Any, weight: Tensor, block: _torch_path.Block) -> _torch_path.Adapted:
        """Adapt in torch ops."""
        raise NotImplementedError

    def _advice(self, x: Tensor) -> str:
        """What to change after a divergence on this input."""
        raise NotImplementedError

    def _is_automatic(self) -> bool:
        """Whether the setting that has units is ``"auto"``."""
        raise NotImplementedError

    def _is_stable(self, rule: Any) -> bool:
        """Whether an automatic filter converges. If not, the guard must not hide that."""
        return True

    def _lookback(self) -> int:
        """How many regressors before the present one an update uses."""
        return 0

    # The shared machinery.

    def _add_state(self, name: str, *shape: int, initial: float = 0, double: bool = False) -> None:
        dtype, device = self.weight.dtype, self.weight.device
        if double:
            dtype, device = torch.float64, float64_device(device)
        self.register_buffer(
            name, torch.full(self._leading + shape, initial, dtype=dtype, device=device)
        )
        self._initial[name] = initial
        if double:
            self._always_double.append(name)

    def _add_automatic_state(self) -> None:
        if self._is_automatic():
            if self._follows_level:
                self._add_state("level", 3, double=True)
            # Each output's largest |d|² after each of the latest updates, oldest first.
            self._add_state("ceilings", self.horizon, self.out_features, double=True)

    def _automatic_state(self, state: Mapping[str, Any], name: str) -> Any:
        if name not in state:
            raise ValueError("'auto' needs state of its own: give it when you build the filter")
        return state[name]

    def _starting_from(self, weight: Tensor) -> dict[str, Tensor]:
        """The buffers with which every lag of the horizon uses these weights."""
        weight = weight.to(self.weight).expand_as(self.weight).clone()
        values = {"weight": weight, "past_weights": weight.unsqueeze(len(self._leading))}
        if (ceilings := own_buffers(self).get("ceilings")) is not None:
            values["ceilings"] = ceilings[..., -1:, :].clone()
        return values

    def __setstate__(self, state: dict[str, Any]) -> None:
        retired = "_watch", "_has_warned", "_tracks_level"
        super().__setstate__({key: value for key, value in state.items() if key not in retired})
        if "ceilings" not in (buffers := own_buffers(self)):  # as release 0.2.0 pickled "auto"
            level = buffers.get("level")
            self._add_automatic_state()
            if level is not None:
                self.level = widened_level(level)

    def _accepts_cast(self, tensor: Tensor, dtype: torch.dtype) -> bool:
        if any(tensor is self.get_buffer(name) for name in self._always_double):
            return dtype == torch.float64
        return dtype in (torch.float32, torch.float64)

    @never_compiled
    def _process(self, x: Tensor, d: Tensor | None, trace: bool) -> tuple[Tensor, Tensor | None]:
        # Without targets or past samples, a filter is a plain layer, which may run twice.
        if in_recomputation() and (d is not None or self.delay_line.numel()):
            raise RuntimeError(
                f"activation checkpointing cannot recompute {type(self).__name__}, whose state has "
                "moved on since the forward pass. Call the filter outside the checkpointed function"
            )
        buffers = own_buffers(self)
        rule = self._rule(buffers)
        layout = self._layout(rule)
        try:
            # The checks would slow a short call, so try the kernel first: it declines any call
            # that would fail them.
            if (
                not has_tensor_settings(rule)
                and self.nonfinite == "raise"
                and type(x) is Tensor
                and (d is None or type(d) is Tensor)
            ):
                result = run_filter(self, layout, rule, buffers, x, d, None, trace, None)
                if result is not None:
                    return result
            given = x
            x, d = checked_signals(type(self).__name__, layout, buffers["weight"], x, d)
            if not x.is_cpu and suits_the_cpu(layout, rule, buffers, x, d, trace):
                result = on_the_cpu(self._filter, buffers, x, d, trace)
            else:
                result = self._filter(buffers, x, d, trace)
        except FilterFailure as failure:
            raise self._explain_failure(x, d, failure.index) from None
        if given.dtype != x.dtype and not autocast_enabled(x.device):
            return result[0].to(given.dtype), result[1]
        return result

    def _filter(
        self, buffers: Mapping[str, Tensor], x: Tensor, d: Tensor | None, trace: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Filter checked signals, updating ``buffers``. ``trace`` asks for the trajectory."""
        rule, paired, paused = self._rule(buffers), None, None
        if self.nonfinite == "skip":
            x, d, paired, left = without_gaps(x, d, buffers["paused"], self.taps)
            paused = buffers["paused"], left
        setup = self._layout(rule), rule, buffers
        call = *setup, x, d, paired, trace, paused
        kernel = run_filter if x.is_cpu else run_lms
        result = None if has_tensor_settings(rule) else kernel(self, *call)
        if result is None:
            check_state(*setup)
            result = _torch_path.run_filter(self._adapt, *call)
        return result

    def _layout(self, rule: Rule) -> FilterLayout:
        automatic = rule.share > 0
        return FilterLayout(
            self._leading,
            self.out_features,
            self.in_features,
            self.taps,
            self.horizon,
            self._lookback(),
            self.widely_linear,
            self.convention,
            self._squashed,
            automatic and self._follows_level,
            automatic and self._is_stable(rule),
        )

    def _explain_failure(self, x: Tensor, d: Tensor | None, index: int) -> Exception:
        if self.nonfinite == "skip":
            x, d = torch.where(finite_samples(x)[..., None, None], x, 0), None
        return nonfinite_error(x, d) or DivergenceError(
            f"{type(self).__name__} diverged by sample {index}, and keeps its state from before "
            f"this call. {self._advice(x.detach())}"
        )


def _complete_loaded_state(  # pickles name it
    layer: AdaptiveFilter, state: dict[str, Any], prefix: str, metadata: dict[str, Any], *_: Any
) -> None:
    assign = metadata.get("assign_to_params_buffers", False)
    load_whole(layer, layer._always_double, state, prefix, assign)
