"""Ctrl-C in imports and first calls. Each scene needs a process that has not yet made them."""

import os
import signal
import sys
import threading
import traceback
import warnings
from contextlib import contextmanager
from importlib import import_module
from types import SimpleNamespace

SCENES = {}


def scene(function):
    SCENES[function.__name__] = function
    return function


def ctrl_c():
    signal.raise_signal(signal.SIGINT)


@contextmanager
def on_import(name, strike):
    def find_spec(sought, *_):
        if sought == name:
            strike()

    sys.meta_path.insert(0, finder := SimpleNamespace(find_spec=find_spec))
    try:
        yield
    finally:
        sys.meta_path.remove(finder)


def is_interrupted(call, *arguments):
    try:
        call(*arguments)
    except KeyboardInterrupt:
        return signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return False


def survives(call, inside):
    """Interrupt a call as it imports that module, and make it again."""
    with on_import(inside, ctrl_c):
        assert is_interrupted(call), inside
    return call()


def in_a_fork(function):
    if not (child := os.fork()):
        try:
            function()
        except BaseException:
            traceback.print_exc()
            os._exit(1)
        os._exit(0)
    return os.waitpid(child, 0)[1] == 0


@scene
def import_of_qtorch():
    """First inside torch, and then at an operator's registration, past the guard."""

    def trace(frame, *_):
        if frame.f_code.co_name == "register_fake" and "qtorch._ops.matmul.op" in sys.modules:
            raise KeyboardInterrupt

    with on_import("torch.nn.modules.conv", ctrl_c):
        sys.settrace(trace)
        assert is_interrupted(import_module, "qtorch")
    assert sys.gettrace() is None
    qtorch = survives(lambda: import_module("qtorch"), "qtorch.nn.utils")
    assert qtorch._ops.matmul.op is sys.modules["qtorch._ops.matmul.op"]
    heavy = {"pytorch_lightning", "numba", "triton", "scipy", "pandas", "matplotlib", "sympy"}
    assert not heavy & set(sys.modules)


@scene
def imports_of_the_subpackages():
    import torch

    import qtorch

    survives(lambda: qtorch.data, "pandas.core.frame")
    metrics = survives(lambda: qtorch.metrics, "torchmetrics.regression")
    survives(lambda: qtorch.lightning, "pytorch_lightning.trainer.trainer")
    survives(lambda: import_module("qtorch.forecast"), "qtorch.forecast._results")
    assert metrics.QuaternionMSE()(torch.ones(3, 4), torch.zeros(3, 4)) == 4


@scene
def first_call_of_a_kernel():
    """In Numba's import, in that of our kernel, and in one that Numba's compiler makes."""
    import torch

    import qtorch

    _, i, j, k = torch.eye(4)[:, None].repeat(1, 2**15, 1)
    for module in (
        "numba.core.typeconv.castgraph",
        "qtorch._kernels.cpu.vectors",
        "numba.np.linalg",
    ):
        with on_import(module, ctrl_c):
            assert is_interrupted(qtorch.mul, i, j), module

    with qtorch._kernels.recording() as kernels:
        assert torch.equal(qtorch.mul(i, j), k)
    assert kernels


class _Sought(BaseException):
    """A large module was sought. The argument says whether that was on the caller's thread."""


@scene
def every_row_guards_the_imports_that_it_causes():
    """They are refused, so that each row meets them anew. All rows also run without Numba."""
    import torch
    from torch.utils._pytree import tree_leaves

    from qtorch._cases import LAYERS, LEARNERS, OPS, SAMPLED
    from tests.interrupts import PACKAGE

    def refuse():
        raise _Sought(threading.current_thread() is threading.main_thread())

    def run(case):
        target, inputs = case.build(torch.float32)
        leaves = [
            x.requires_grad_() for x in inputs if case.differentiable and x.is_floating_point()
        ]
        outputs = tree_leaves(target(*inputs))
        if leaves:
            total = sum(t.sin().sum() for t in outputs if t is not None)
            gradients = torch.autograd.grad(total, leaves, create_graph=True, allow_unused=True)
            sum(g.sum() for g in gradients if g is not None).backward()

    sys.modules["numba"] = None
    warnings.simplefilter("ignore")
    # torchmetrics imports both modules, and its own import is guarded.
    learners = [case for case in LEARNERS if not case.name.startswith("metrics.")]
    left, unguarded = [*OPS, *LAYERS, *learners, *SAMPLED], []
    for module in ("torch.fx.experimental.symbolic_shapes", "torch._dynamo"):
        cases, left = left, []
        with on_import(module, refuse), on_import("torch._dynamo", refuse):
            for case in cases:
                try:
                    run(case)
                except _Sought as sought:
                    left.append(case)
                    frames = traceback.extract_tb(sought.__traceback__)
                    ours = [frame for frame in frames if frame.filename.startswith(PACKAGE)]
                    if ours and sought.args[0]:
                        unguarded.append(f"{case.name}: {ours[-1]}")
        import_module(module)
    assert not unguarded, "\n".join(unguarded)
    for case in left:
        run(case)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.default_int_handler)
    first, *others = SCENES
    SCENES[first]()
    print("passed", first, flush=True)
    for name in others:
        if in_a_fork(SCENES[name]):
            print("passed", name, flush=True)
