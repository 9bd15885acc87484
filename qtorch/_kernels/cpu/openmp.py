"""``torch_parallel_for`` for torch 2.9, which lacks it, on the OpenMP runtime that torch loaded."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import ctypes
from collections.abc import Callable
from typing import Any

import torch
from llvmlite import ir
from numba import cfunc, types
from numba.extending import intrinsic


class _Job(ctypes.Structure):
    _fields_ = (
        ("callback", ctypes.c_void_p),
        ("record", ctypes.c_char_p),
        ("items", ctypes.c_int64),
        ("most_parts", ctypes.c_int64),
    )


@intrinsic
def _call(_, callback, begin, end, record):
    def emit(context, builder, signature, arguments):
        address, *others = arguments
        kind = ir.FunctionType(ir.VoidType(), [other.type for other in others])
        builder.call(builder.inttoptr(address, kind.as_pointer()), others)

    return types.void(*[types.int64] * 4), emit


def parallel_for_of(library: ctypes.CDLL) -> Callable[..., object]:
    """The stand-in, for ranges from 0. A library without OpenMP raises ``AttributeError``."""
    start_team = library.GOMP_parallel
    start_team.argtypes = ctypes.c_void_p, ctypes.POINTER(_Job), ctypes.c_uint, ctypes.c_uint
    own_number, team_size = library.omp_get_thread_num, library.omp_get_num_threads
    own_number.argtypes = team_size.argtypes = ()

    @cfunc(types.void(types.CPointer(types.int64)))
    def do_a_part(job):
        callback, record, items = job[0], job[1], job[2]
        part, parts = own_number(), min(team_size(), job[3])
        if part < parts:
            _call(callback, items * part // parts, items * (part + 1) // parts, record)

    def parallel_for(_: int, items: int, grain: int, callback: Any, record: bytes | None) -> None:
        job = _Job(ctypes.cast(callback, ctypes.c_void_p), record, items, -(-items // (grain or 1)))
        # Always the whole team, as OpenMP would end the threads that a smaller one leaves out.
        start_team(do_a_part.address, job, torch.get_num_threads(), 0)

    return parallel_for
