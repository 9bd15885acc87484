"""Every public name documents its arguments and shapes, and has an example that pytest runs."""

import doctest
import inspect
import re
from functools import cache

import pytest
from torch import Tensor

from qtorch.nn._docs import shared_doc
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


def test_a_shared_docstring_is_filled_in_for_its_own_name():
    for name, value in PUBLIC.items():
        if name.startswith("nn."):
            assert not re.search(r"^ *\{\w+\}$", value.__doc__, re.M), name
        if found := re.fullmatch(r"nn\.(functional\.)?Q?(\w+([123])d)", name):
            assert f"`torch.nn.{found[1] or ''}{found[2]}`" in value.__doc__.partition("\n")[0]
            sizes = {"1": "L", "2": "H, W", "3": "D, H, W"}[found[3]]
            assert re.search(rf"(channels|features), {sizes}, 4\)", value.__doc__), name


def test_sections_are_shared_where_python_has_stripped_the_docstrings():
    assert shared_doc(args="Args:")(lambda: None).__doc__ == ""  # as under -OO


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
