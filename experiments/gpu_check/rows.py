"""The work that is timed, and its targets."""

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import nn

import qtorch
from experiments.benchmarks import networks
from qtorch._doctor.timing import Work
from qtorch._doctor.twins import Autocast, inference, training, twin_inputs
from qtorch.filters import QLMS
from qtorch.models._twins import twin_layer

CORES = len(os.sched_getaffinity(0))
MODES = ("eager", "graph", "compiled")
#: Layers in the chain for one-row inference: 268 MB of our weights, which no L2 cache holds.
CHAIN = 8


class Side(NamedTuple):
    """One contender: ours or its twin."""

    ours: bool
    device: torch.device
    bf16: bool
    #: ``torch.compile``, or nothing.
    wrap: Callable[[nn.Module], Any]

    def make(self, build: Callable[[], nn.Module]) -> nn.Module:
        with self.device:
            module: Any = build()
        return module if self.ours else module.to(memory_format=torch.channels_last)

    def in_mode(self, module: nn.Module) -> nn.Module:
        return self.wrap(Autocast(module) if self.bf16 else module)

    def input(self, shape: Sequence[int], follows_a_product: bool = True) -> torch.Tensor:
        """Quaternions or their real twin. Four sizes make a map, which is stored channels-last."""
        dtype = torch.bfloat16 if self.bf16 and follows_a_product else torch.float32
        ours, real = twin_inputs(shape, len(shape) == 4, device=self.device, dtype=dtype)
        return ours if self.ours else real


class Row(NamedTuple):
    work: str
    build: Callable[[Side], Work]
    #: Our speed over the twin's: eager, and compiled or under a CUDA graph.
    targets: tuple[float | None, float | None] = (None, None)
    precision: str = "bf16"
    modes: tuple[str, ...] = MODES
    #: Whether one call launches hundreds of kernels, and so is also slow to compile.
    is_long: bool = False
    #: How many layers one call runs in turn. Times are for one of them.
    calls: int = 1
    threads: int = 1

    @property
    def label(self) -> str:
        return f"{self.work}, {self.precision}"

    def is_named(self, texts: Sequence[str]) -> bool:
        return any(text.lower() in self.label.lower() for text in texts)


def rows(small: bool, only: Sequence[str] = ()) -> list[Row]:
    """Those whose labels hold one of ``only``. The rows with targets come first."""
    found = list(_every_row(64 if small else 1))
    if small:  # one row in bfloat16 and compiled, as both are slow on a CPU
        first, *others = found
        found = [row._replace(modes=("eager",)) for row in others if row.precision != "bf16"]
        found.insert(0, first._replace(modes=("eager", "compiled")))
    found = [row for row in found if not only or row.is_named(only)]
    return sorted(found, key=lambda row: row.targets[0] is None)


def _every_row(shrink: int) -> Iterator[Row]:
    def both(*fields: Any, **options: Any) -> list[Row]:
        return [Row(*fields, **options)._replace(precision=name) for name in ("bf16", "TF32")]

    def dense(width: int) -> tuple[str, Callable[[Side], Work]]:
        n = width // shrink
        build = _layer("Linear", (8192 // shrink, n), n, n)
        return f"QLinear {width}, 8,192 rows", build

    yield from both(*dense(1024), (1.15, 1.3))
    yield from both(*dense(2048), (1.4, 1.5))
    yield Row(*dense(2048), precision="float32")
    transformer = partial(_transformer, 1024 // shrink, 512 // shrink)
    yield from both("Transformer layer 1024, 16×512 tokens", transformer, (1.1, 1.2), is_long=True)
    for name, (network, (_, *sample)) in networks.NETWORKS.items():
        build = partial(_step, network, (256 if shrink == 1 else 1, *sample))
        yield from both(f"{name}, batch 256, with Adam", build, (0.9, 1.0), is_long=True)

    maps, tokens, level = (128 // shrink, 64, 32, 32), (32768 // shrink, 256), (0.9, 0.9)
    yield from both("QBatchNorm2d", _layer("BatchNorm2d", maps, 64), level)
    whitening = partial(qtorch.nn.QBatchNorm2d, 64, whiten=True), partial(nn.BatchNorm2d, 256)
    yield from both("QBatchNorm2d, whitening", partial(_train, *whitening, maps))
    yield from both("QGroupNorm", _layer("GroupNorm", maps, num_groups=8, num_channels=64), level)
    instance = _layer("InstanceNorm2d", maps, 64, affine=True)
    yield from both("QInstanceNorm2d", instance, level)
    yield from both("QLayerNorm", _layer("LayerNorm", tokens, 256), level)
    yield from both("QRMSNorm", _layer("RMSNorm", tokens, 256), level)
    yield from both("QMaxPool2d", _layer("MaxPool2d", maps, kernel_size=2), level)
    mod_relu = partial(_train, partial(qtorch.nn.QModReLU, 256), nn.GELU, tokens)
    yield from both("QModReLU, against GELU", mod_relu, level)

    one_row = partial(_one_row, 2048 // shrink)
    yield from both("QLinear 2048, inference on one row", one_row, (1.5, 3), calls=CHAIN)
    name = f"QLMS, 1,024 streams, against {CORES} CPU threads"
    yield Row(name, partial(_lms, 1024 // shrink), (5, None), "float32", MODES[:1], threads=CORES)

    for width in (64, 256, 512):
        yield from both(*dense(width))
    for channels, side in ((64, 32), (256, 16)):
        n = channels // shrink
        shape = 128 // shrink, n, side, side
        convolution = _layer("Conv2d", shape, n, n, kernel_size=3, padding=1)
        yield from both(f"QConv2d 3×3, {channels} channels, 128×{side}×{side}", convolution)
    n = 256 // shrink
    lstm = _layer("LSTM", (100, 64 // shrink, n), n, n)
    yield from both("QLSTM 256, 100 steps, batch 64", lstm, modes=MODES[:1], is_long=True)


def _layer(name: str, shape: Sequence[int], *sizes: int, **options: Any) -> Callable[[Side], Work]:
    layer = partial(twin_layer, name, *sizes, **options)
    return partial(_train, partial(layer, quaternion=True), partial(layer, quaternion=False), shape)


def _train(ours: Any, real: Any, shape: Sequence[int], side: Side) -> Work:
    return training(side.in_mode(side.make(ours if side.ours else real)), side.input(shape))


def _transformer(width: int, length: int, side: Side) -> Work:
    """Heads have 128 real features. There is no dropout, which would flatter ours."""
    build = partial(twin_layer, "TransformerEncoderLayer", width, dropout=0.0, batch_first=True)
    heads, hidden = max(width // 32, 1), 4 * width
    layer = side.make(partial(build, quaternion=side.ours, nhead=heads, dim_feedforward=hidden))
    return training(side.in_mode(layer), side.input((16, length, width), follows_a_product=False))


def _step(network: Callable[[bool], nn.Module], shape: Sequence[int], side: Side) -> Work:
    model = side.in_mode(side.make(partial(network, side.ours)))
    x = torch.randn(shape, device=side.device)
    return networks.step(model, x, fused=True, capturable=x.is_cuda)


def _one_row(width: int, side: Side) -> Work:
    layer = partial(twin_layer, "Linear", width, width, quaternion=side.ours)
    chain = side.make(lambda: nn.Sequential(*(layer() for _ in range(CHAIN))))
    x = side.input((1, width))
    # Autocast would spend the whole call on casting the weights.
    return inference(side.wrap(chain.to(x.dtype)), x)


def _lms(size: int, side: Side) -> Work:
    device = side.device if side.ours else torch.device("cpu")
    layer = QLMS(1, 1, 16, step=1e-3, streams=size, device=device)
    return partial(layer, *torch.randn(2, size, size, 1, 4, device=device))
