"""A program written against a release keeps working."""

import json

import pytest

from tests.public.surface import STORED, all_breaks, breaks, parameters, signatures


def test_nothing_public_is_removed_or_narrowed():
    assert all_breaks(json.loads(STORED.read_text()), signatures()) == {}


def test_everything_public_is_stored():
    assert signatures() == json.loads(STORED.read_text()), "run: python -m tests.public.surface"


@pytest.mark.parametrize(
    ("changed", "expected"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: 0, []),
        (lambda a=0, b=1, c=2, **more: 0, []),
        (lambda a, b=1: 0, ["c is gone"]),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, b, *, c=3: 0, ["b has another default", "c has another default"]),
        (lambda a, b=1, *, c=2, d: 0, ["d is required"]),
    ],
)
def test_the_comparison_tells_widening_from_narrowing(changed, expected):
    assert breaks(parameters(lambda a, b=1, *, c=2: 0), parameters(changed)) == expected
