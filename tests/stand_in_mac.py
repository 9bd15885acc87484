"""A device like Apple's GPUs: it has no float64, and lacks the same ops. The CPU does its work.

Registering it changes the whole process, so ``python -m tests.stand_in_mac`` runs the ``qtorch``
command with it, under the name ``mac``.
"""

import re
import sys
from functools import cache
from importlib.resources import files

import torch
import yaml
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
# MPS lacks adaptive 3-d max pooling. The others have kernels there that the CPU cannot mimic.
_LEFT_OUT = re.compile(r"adaptive_?max_?pool3d|avg_?pool3d|LSTM\b|GRU\b", re.IGNORECASE)
_TAKE_CPU_TENSORS = (aten.copy_, aten.index, aten.index_put_, aten.index_put, aten._index_put_impl_)
_refused_in_backward = []


def _refuse(error):
    if torch._C._current_graph_task_id() == -1:
        raise error
    _refused_in_backward.append(repr(error))  # raising there would abort the process


class OnMac(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, values):
        if values.dtype in (torch.float64, torch.complex128):
            _refuse(TypeError(f"this device has no {values.dtype}"))
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            values.shape,
            values.stride(),
            values.storage_offset(),
            dtype=values.dtype,
            device="mac:0",
        )
        tensor.held = values
        torch._C._set_conj(tensor, values.is_conj())
        torch._C._set_neg(tensor, values.is_neg())
        return tensor

    def tolist(self):
        return self.held.tolist()

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return _run(op, *args, **(kwargs or {}))


@cache
def _missing_ops():
    """Those without a kernel for MPS, by torch's own table."""
    table = files("torchgen") / "packaged/ATen/native/native_functions.yaml"
    entries = {e["func"].partition("(")[0]: e for e in yaml.load(table.read_text(), yaml.CLoader)}

    def backends(entry):
        delegate = entries.get(entry.get("structured_delegate"), {})
        return ", ".join([*entry.get("dispatch", ()), *delegate.get("dispatch", ())]).split(", ")

    found = {name: backends(entry) for name, entry in entries.items()}
    return {
        name
        for name, keys in found.items()
        if "CPU" in keys and not any(key.startswith(("MPS", "Composite")) for key in keys)
    }


def _run(op, *args, **kwargs):
    name = op.name().removeprefix("aten::")
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    if name in _missing_ops() or ("linalg" in name and tensors[0].is_complex()):
        _refuse(NotImplementedError(f"this device has no {op}"))
    strangers = [t for t in tensors if t.is_cpu and t.ndim > 0]
    if strangers and op.overloadpacket not in (aten._to_copy, *_TAKE_CPU_TENSORS):
        _refuse(RuntimeError(f"{op} got tensors on two devices"))
    leaves = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    if leaves and kwargs.get("dtype") == torch.float64:
        _refuse(TypeError("this device cannot cast to float64, even on the way out"))
    given = {id(_on_cpu(t)): t for t in tensors}

    def wrapped(result):
        if not isinstance(result, torch.Tensor) or leaves:
            return result
        return given[id(result)] if id(result) in given else OnMac(result)

    result = tree_map(wrapped, op(*tree_map(_on_cpu, args), **tree_map(_on_cpu, kwargs)))
    if op.is_view or torch.Tag.inplace_view in op.tags:
        return return_and_correct_aliasing(op, args, kwargs, result)
    return result


def _on_cpu(value):
    if isinstance(value, torch.device):
        return torch.device("cpu")
    return value.held if isinstance(value, OnMac) else value


def _is_needed(case):
    """A row that another stands for calls other ops of torch's only if its rank differs."""
    repeats = case.like and (case.takes or not re.search(r"Q\w+[13]d|avg_pool", case.name))
    return not (repeats or _LEFT_OUT.search(case.name))


def register():
    _setup_privateuseone_for_python_backend("mac")
    torch.mac.get_rng_state = lambda *_: torch.get_rng_state()
    torch.mac.set_rng_state = lambda state, *_: torch.set_rng_state(state)
    register.libraries = [torch.library.Library(name, "IMPL") for name in ("_", "aten")]
    register.libraries[0].fallback(_run, "PrivateUse1")
    # torch's own versions of these factories would resize an empty tensor.
    factories = aten.arange.default, aten.arange.start, aten.arange.start_step, aten.eye.m
    for op in (aten.copy_.default, aten.eye.default, *factories):
        register.libraries[1].impl(op, lambda *a, op=op, **k: _run(op, *a, **k), "PrivateUse1")


if __name__ == "__main__":
    register()
    from qtorch.cli import _doctor, main

    precisions, cases = _doctor.precisions_of, _doctor.cases_for
    _doctor.precisions_of = lambda device: precisions(device)[:2]  # it has no autocast
    _doctor.cases_for = lambda device: list(filter(_is_needed, cases(device)))
    _doctor.races_for = lambda device: []
    status = main()
    sys.exit("\n".join(set(_refused_in_backward)) or status)
