"""Recognising, in any later file, the rows that a checkpoint has seen.

A row's fingerprint is its projection on two or four fixed directions. Unlike a hash, that stays
close by when a spreadsheet saves the row with fewer digits.
"""

import base64
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch._core.interrupts import import_whole
from qtorch.lightning._data.splitting import NEW, TEST, TRAIN, VAL, Indices, Roles

Floats = NDArray[np.floating[Any]]
#: Plain values, as a checkpoint keeps them.
Stored = dict[str, Any]

#: Wider rows, such as images, have one centre, scale and format for all their numbers.
_MOST_COLUMNS = 256
_SAMPLE, _CHUNK = 2**18, 2**22


def fingerprints(
    values: NDArray[Any], labels: Indices, roles: Roles, chance: float, earlier: Stored | None
) -> Stored:
    """What to store of these rows ``(n, d)``, together with ``earlier`` ones that are now gone.

    ``chance`` is how likely a new row is to equal one of them by accident.
    """
    sample = _sample(values)
    frame = earlier or {
        "width": values.shape[1],
        "centre": (centre := np.nan_to_num(sample).mean(0)).tolist(),
        "scale": [s or 1.0 for s in np.nan_to_num(sample - centre).std(0).tolist()],
        "digits": _digits(sample).tolist(),
    }
    parts: list[NDArray[Any]] = [_project(values, frame), roles, labels.astype(np.uint8)]
    if earlier:
        old = _unpacked(earlier)
        gone = ~np.isin(_keys(old[0]), _keys(parts[0]))
        parts = [np.concatenate([now, then[gone]]) for now, then in zip(parts, old, strict=True)]
    packed = [
        base64.b64encode(part.astype(dtype).tobytes()).decode()
        for part, dtype in zip(parts, ("<f4", "i1", "u1"), strict=True)
    ]
    return frame | {"rows": len(values), "chance": chance, "packed": packed}


def recognise(stored: Stored, values: NDArray[Any], labels: Indices, all_new: bool) -> Roles:
    """Each row's role when ``stored`` was made, or NEW. In doubt, it is the earliest role.

    ``all_new`` settles such doubts the other way, but does not hide a row that is surely known.
    """
    roles = np.full(len(values), NEW, np.int8)
    old, old_roles, old_labels = _unpacked(stored)
    points, count = _project(values, stored), stored["rows"]
    # The same file, or one that has grown: even equal rows are told apart, by their places.
    same = len(values) >= count and _are_the_same(
        values[:count], points[:count], old[:count], stored
    )
    known = count if same else 0
    roles[:known] = old_roles[:known]
    if known == len(values):
        return roles
    points, values, rest = points[known:], values[known:], roles[known:]
    radii = 1e-6 * (1 + np.linalg.norm(points, axis=1))
    found = _earliest(old, old_roles, points, radii)
    chance = max(stored["chance"], _chance(old, old_roles, radii))
    if chance < 0.5:
        if _beyond_chance(found, chance, old_roles):
            rest[:] = found
    elif not (known or all_new):  # most rows have equals anyway, so pair them off one for one
        paired = _paired((old, old_labels), old_roles, (points, labels.astype(np.uint8)))
        if (paired != NEW).sum() >= 0.98 * count or _beyond_chance(found, chance, old_roles):
            rest[:] = paired
    unknown = np.flatnonzero(rest == NEW)
    if (
        not all_new
        and len(unknown)
        and (rounding := _rounding(values[unknown], stored)) is not None
    ):
        radii = radii[unknown] + rounding
        rest[unknown] = _of_rounded(old, old_roles, points[unknown], radii, stored["chance"])
    return roles


def _of_rounded(
    old: Floats, old_roles: Roles, points: Floats, radii: Floats, exact_chance: float
) -> Roles:
    """The roles of rows whose digits have changed, which may have moved them by ``radii``."""
    chance = max(exact_chance, _chance(old, old_roles, radii))
    if chance > 0.5 > exact_chance and len(points) >= 30:  # too coarse to tell
        return np.full(len(points), TRAIN, np.int8)
    found = _earliest(old, old_roles, points, radii)
    if not _beyond_chance(found, chance, old_roles):
        # A few old rows may hide among many new ones.
        return found if chance <= 0.5 else np.full_like(found, NEW)
    if not (left := found == NEW).any():
        return found
    # Digits that were cut off, and not rounded, move a row up to twice as far.
    wider = _earliest(old, old_roles, points, 2 * radii)
    were_cut = _beyond_chance(wider[left], _chance(old, old_roles, 2 * radii), old_roles)
    return wider if were_cut else found


def _are_the_same(values: NDArray[Any], points: Floats, old: Floats, stored: Stored) -> bool:
    """Whether each row is the old one in its place, but for any rounding."""
    if np.array_equal(points, old):
        return True
    if (radii := _rounding(values, stored, np.inf)) is None:
        return False
    moved, apart = (np.linalg.norm(points - each, axis=1) for each in (old, old[::-1]))
    return bool((moved <= radii + 1e-5).mean() > 0.999 and moved.mean() < apart.mean() / 2)


def _unpacked(stored: Stored) -> tuple[Floats, Roles, NDArray[np.uint8]]:
    points, roles, labels = map(base64.b64decode, stored["packed"])
    return (
        np.frombuffer(points, "<f4").reshape(len(roles), -1),
        np.frombuffer(roles, np.int8),
        np.frombuffer(labels, np.uint8),
    )


def _directions(width: int) -> Floats:
    # RandomState's numbers are the same in every version of NumPy.
    return np.random.RandomState(0).standard_normal((width, 2 if width < 8 else 4)) / width**0.5


def _chunks(values: NDArray[Any]) -> list[NDArray[Any]]:
    return np.array_split(values, min(values.size // _CHUNK + 1, len(values)))


def _project(values: NDArray[Any], frame: Stored) -> Floats:
    centre, scale = np.array(frame["centre"]), np.array(frame["scale"])
    directions = _directions(values.shape[1])
    parts = [np.nan_to_num((part - centre) / scale) @ directions for part in _chunks(values)]
    return np.concatenate(parts).clip(-1e18, 1e18).astype(np.float32)


def _keys(points: Floats) -> NDArray[np.uint64]:
    bits = np.ascontiguousarray(points).view(np.uint64)
    return bits[:, 0] * np.uint64(0x9E3779B97F4A7C14) + bits[:, -1]


def _within(old: Floats, points: Floats, radii: Floats) -> NDArray[np.bool_]:
    """Whether each point has an old one within its radius."""
    distinct = old[~pd.Series(_keys(old)).duplicated().to_numpy()]
    tree = import_whole("scipy.spatial").KDTree(distinct, balanced_tree=False)
    return np.asarray(tree.query(points, distance_upper_bound=2 * radii.max())[0] <= radii)


def _earliest(old: Floats, old_roles: Roles, points: Floats, radii: Floats) -> Roles:
    roles = np.full(len(points), NEW, np.int8)
    for role in np.unique(old_roles):
        if len(rows := np.flatnonzero(roles == NEW)):
            roles[rows[_within(old[old_roles == role], points[rows], radii[rows])]] = role
    return roles


def _held_out(roles: Roles) -> NDArray[np.bool_]:
    held = (roles == VAL) | (roles == TEST)
    return held if 0 < held.sum() < len(held) else np.arange(len(roles)) >= 0.7 * len(roles)


def _chance(old: Floats, old_roles: Roles, radii: Floats) -> float:
    """How often a row that is new, as the held-out ones were, lies this close to an old one."""
    if not (held := _held_out(old_roles)).any():
        return 0.0
    points = old[held][:: held.sum() // 10_000 + 1]
    radii = radii[np.linspace(0, len(radii) - 1, len(points)).astype(int)]
    return float(1 - (1 - _within(old[~held], points, radii).mean()) ** (1 / np.mean(~held)))


def _beyond_chance(found: Roles, chance: float, old_roles: Roles) -> bool:
    variance = chance * (1 - chance) * (1 / len(found) + 1 / max(_held_out(old_roles).sum(), 1))
    return bool(np.mean(found != NEW) > chance + 3 * variance**0.5)


def _paired(old: tuple[Floats, Any], old_roles: Roles, new: tuple[Floats, Any]) -> Roles:
    """The k-th of some equal rows with one label takes the k-th of their roles."""
    order = old_roles.argsort(kind="stable")
    keys = (_keys(old[0]) + old[1])[order], _keys(new[0]) + new[1]
    then, now = (pd.Index(k * 1_000_003 + _occurrence(k)) for k in keys)
    return np.append(old_roles[order], np.int8(NEW))[then.get_indexer(now)]


def _occurrence(keys: NDArray[np.uint64]) -> NDArray[np.uint64]:
    return np.asarray(pd.Series(keys).groupby(keys).cumcount(), np.uint64)


def _sample(values: NDArray[Any]) -> Floats:
    sample = values[:: values.size // _SAMPLE + 1].astype(np.float64)
    return sample if values.shape[1] <= _MOST_COLUMNS else sample.reshape(-1, 1)


def _exponents(values: Floats) -> Floats:
    return np.floor(np.log10(np.abs(values), out=np.zeros(values.shape), where=np.abs(values) > 0))


def _is_whole(values: Floats, tolerance: float) -> NDArray[np.bool_]:
    return np.asarray(np.abs(values - values.round()) <= tolerance * np.abs(values))


def _digits(sample: Floats) -> Floats:
    """The decimals and the significant digits ``(2, columns)`` that most of a column shows."""
    digits = np.full((2, sample.shape[1]), 15.0)
    for n, column in enumerate(sample.T):
        column = column[(np.abs(column) > 1e-30) & (np.abs(column) < 1e30)]
        if len(column := column[:: len(column) // 1000 + 1]):
            exponents = _exponents(column)
            shifted = column / 10**exponents * 10.0 ** np.arange(15)[:, None]
            tolerance = 1e-7 if (column.astype(np.float32) == column).all() else 1e-14
            shown = _is_whole(shifted, tolerance).argmax(0) + 1
            digits[:, n] = np.quantile([shown - 1 - exponents, shown], 0.25, 1, method="lower")
    return digits.clip(min=0)


def _rounding(values: NDArray[Any], stored: Stored, most: float = 0.1) -> Floats | None:
    """How far rounding may have moved each row's fingerprint, or None if the digits are as ever.

    A column counts for at ``most`` so many of its standard deviations.
    """
    old, new = np.array(stored["digits"]), _digits(_sample(values))
    decimals, shown = np.minimum(old, new)
    # Among short numbers, the count of digits follows the size, not the format.
    changed = (old[0] != new[0]) | ((old[1] != new[1]) & (shown > 2 + (decimals == 0)))
    if not changed.any():
        return None
    width, scale = values.shape[1], np.array(stored["scale"])
    weights, squares = np.square(_directions(width)).sum(1), []
    for part in _chunks(values):
        part = np.nan_to_num(part.astype(np.float64))
        step = 10 ** (_exponents(part) + 1 - shown)
        # A column with fixed decimals shows more digits in its larger numbers.
        fits = (part != 0) & (_is_whole(part / step, 1e-7) | (old[1] < new[1]))
        error = np.maximum(step * fits, 10**-decimals) / 2 * changed / scale
        squares.append(np.square(error.clip(max=most)) @ weights)
    return np.sqrt(min(width, 9) * np.concatenate(squares))
