"""Every public name documents its arguments and shapes, and has an example that pytest runs."""

import doctest
import inspect
from functools import cache

import pytest
from torch import Tensor

from tests.public.docstrings import argument_faults, faults, own_methods
from tests.public.surface import public_names

PUBLIC = dict(public_names())


@cache
def collected_docstrings(module):
    return {test.docstring for test in doctest.DocTestFinder().find(module)}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_documented(name):
    value = PUBLIC[name]
    found = faults(name, value)
    for method, function in own_methods(value):
        found += [f"{method} {fault}" for fault in argument_faults(function)]
    assert not found, "; ".join(found)
    assert value.__doc__ in collected_docstrings(inspect.getmodule(value)), "the example never runs"


WHOLE = """The twin of :func:`torch.nn.functional.dropout`.

Args:
    scale: a factor.

Shape:
    - input and output: ``(*, 4)``

Example:
    >>> drop(1)
    1
"""


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("", "", []),
        ("scale: a factor", "p: a chance", ["does not describe scale"]),
        ("scale:", "scale, size:", ["describes size, which it does not take"]),
        ("dropout", "relu", ["does not describe p"]),
        ("Shape:", "Notes:", ["has no Shape section"]),
        ("drop(1)", "dropout(1)", ["has no Example section that uses it"]),
        ("\n    1\n", "\n", ["has an example that shows no result"]),
        ("drop(1)", "drop(1)  # doctest: +SKIP", ["has an example that is skipped"]),
    ],
)
def test_each_omission_is_noticed(old, new, expected):
    def drop(input: Tensor, p=0.5, scale=1): ...

    drop.__doc__ = WHOLE.replace(old, new)
    assert faults("nn.functional.drop", drop) == expected
