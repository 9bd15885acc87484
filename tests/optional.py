"""Packages that a GPU machine may lack. A test that needs a missing one skips, and names it.

An import inside a test needs nothing, since ``conftest.py`` turns its error into a skip. A test
module takes such a package from :func:`optional`, so that its other tests still run.
"""

import importlib
import re
from importlib import metadata
from importlib.util import find_spec
from unittest.mock import MagicMock

import pytest
import torch

_OPTIONAL = (
    *("accelerate", "h5py", "hypothesis", "jsonargparse", "lightning", "onnx", "onnxruntime"),
    *("onnxscript", "openpyxl", "pooch", "pyarrow", "quaternion", "roma", "safetensors"),
    *("skimage", "transformers"),
)
MISSING = frozenset(name for name in _OPTIONAL if find_spec(name) is None)
#: False for a bare checkout.
INSTALLED = any(metadata.distributions(name="qtorch-ghr"))


def needs(name):
    return pytest.mark.skipif(name in MISSING, reason=f"needs {name}")


class _Absent:
    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # collection looks at every global
            raise AttributeError(attribute)
        pytest.skip(f"needs {self._name}")


def optional(module):
    """The module, or a stand-in that skips the test that uses it."""
    name = module.partition(".")[0]
    return _Absent(name) if name in MISSING else importlib.import_module(module)


def lacked_by(error):
    """The missing package or function that led to an error, or None."""
    while error is not None:
        if isinstance(error, AttributeError) and error.obj is torch.jit:
            return f"torch.jit.{error.name}"  # torch 2.16 can no longer script or trace
        if isinstance(error, ModuleNotFoundError):
            # Lightning's has no name, only a message.
            words = [error.name.partition(".")[0]] if error.name else re.findall(r"\w+", str(error))
            if names := MISSING.intersection(words):
                return min(names)
        error = error.__cause__ or error.__context__
    return None


if "hypothesis" in MISSING:  # its decorators and strategies run during collection
    assume, st, numpy_st = None, MagicMock(), MagicMock()

    def given(*_, **__):
        return needs("hypothesis")

    settings = given
else:
    from hypothesis import assume, given, settings  # noqa: F401
    from hypothesis import strategies as st  # noqa: F401
    from hypothesis.extra import numpy as numpy_st  # noqa: F401

    settings.register_profile(
        "seeded", derandomize=True, deadline=None, max_examples=25, database=None
    )
    settings.load_profile("seeded")
