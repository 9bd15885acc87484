"""Random splits, the same for every seed, so that no run tests on another's training rows."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch._core.checks import check_range

Indices = NDArray[np.intp]
#: What each row is used for. The earlier its role, the more a network may know of it.
Roles = NDArray[np.int8]
#: SPARE rows are in no split, since they lie too close to another. NEW ones are yet to be seen.
TRAIN, SPARE, VAL, TEST, NEW = range(5)
ROLE_OF = {"train": TRAIN, "val": VAL, "test": TEST}


def check_fractions(val_fraction: float, test_fraction: float) -> None:
    check_range("val_fraction", val_fraction, 0, 1, "[]")
    check_range("test_fraction", test_fraction, 0, 1, "[]")
    if val_fraction + test_fraction > 1:
        raise ValueError(
            f"val_fraction and test_fraction add up to more than 1: {val_fraction}, {test_fraction}"
        )


def stratified(labels: Tensor, fractions: Sequence[float]) -> list[Tensor]:
    """Indices of these shares of each class, and then of the rest."""
    generator = torch.Generator().manual_seed(0)
    edges = torch.tensor(fractions, device="cpu").cumsum(0)
    classes = []
    for members in labels.argsort(stable=True).split(labels.unique(return_counts=True)[1].tolist()):
        shuffled = members[torch.randperm(len(members), generator=generator, device="cpu")]
        classes.append(shuffled.tensor_split((edges * len(members)).round().long()))
    return [torch.cat(parts) for parts in zip(*classes, strict=True)]


def complete_splits(
    given: dict[str, Tensor], labels: Tensor, val_fraction: float, test_fraction: float
) -> dict[str, Tensor]:
    """The rows of all three splits. Those not ``given`` are shares of each class in "train"."""
    pool, rows = given.get("train", labels[:0].long()), dict(given)
    shares = {"test": test_fraction, "val": val_fraction}
    shares = {split: share for split, share in shares.items() if split not in given}
    parts = [pool] * (len(shares) + 1)
    if shares and len(pool):
        parts = [pool[part].sort().values for part in stratified(labels[pool], [*shares.values()])]
    return rows | dict(zip((*shares, "train"), parts, strict=True))


def roles_of(rows: dict[str, Tensor]) -> Roles:
    """The role of each row, from the rows of each split."""
    roles = np.empty(sum(map(len, rows.values())), np.int8)
    for split, part in rows.items():
        roles[part.numpy()] = ROLE_OF[split]
    return roles


def rows_of(roles: Roles) -> dict[str, Tensor]:
    return {name: torch.from_numpy(np.flatnonzero(roles == role)) for name, role in ROLE_OF.items()}


def of_rows(roles: Roles, windows: Indices, count: int) -> Roles:
    """The roles of ``count`` rows, from those of their windows."""
    result = np.full(count, SPARE, np.int8)
    result[windows] = roles[:, None]
    return result


def by_row(labels: Indices, val_fraction: float, test_fraction: float) -> Roles:
    """A random share of each class for each split."""
    everything = {"train": torch.arange(len(labels), device="cpu")}
    strata = torch.from_numpy(labels)
    return roles_of(complete_splits(everything, strata, val_fraction, test_fraction))


def by_group(groups: Indices, val_fraction: float, test_fraction: float) -> Roles:
    """All of a group's rows in one split, whatever their classes. A share above 0 gets a group."""
    names, groups = np.unique(groups, return_inverse=True)
    test, val = (max(round(f * len(names)), f > 0) for f in (test_fraction, val_fraction))
    order = torch.randperm(len(names), generator=torch.Generator().manual_seed(0), device="cpu")
    places = order.argsort().numpy()[groups]
    return np.select([places < test, places < test + val], [TEST, VAL], TRAIN).astype(np.int8)


def by_unit(units: Indices, labels: Indices, val_fraction: float, test_fraction: float) -> Roles:
    """A random share of each class's units, such as runs, for each split."""
    _, first, units = np.unique(units, return_index=True, return_inverse=True)
    shuffled = torch.cat(stratified(torch.from_numpy(labels[first]), [1])).numpy()
    roles = np.empty(len(first), np.int8)
    roles[shuffled] = in_blocks(labels[first][shuffled], val_fraction, test_fraction)[0]
    return with_every_class(roles[units], units, labels, val_fraction, test_fraction)


def in_blocks(labels: Indices, val_fraction: float, test_fraction: float) -> tuple[Roles, Indices]:
    """Each class's first rows for training, its next for validation, and its last for test.

    A share above 0 gets a row, if one is left. The second result has the length of the shorter
    held-out block of each row's class.
    """
    sizes = np.bincount(labels)
    from_end = sizes.cumsum()[labels] - labels.argsort(kind="stable").argsort()
    room = sizes - (val_fraction + test_fraction < 1)
    test = np.clip((test_fraction * sizes).round(), test_fraction > 0, room)
    val = np.clip((val_fraction * sizes).round(), val_fraction > 0, room - test)
    held = [from_end <= test[labels], from_end <= (test + val)[labels]]
    shortest = np.where(val * test > 0, np.minimum(val, test), val + test).astype(np.intp)
    return np.select(held, [TEST, VAL], TRAIN).astype(np.int8), shortest[labels]


def with_every_class(
    roles: Roles, units: Indices, labels: Indices, val_fraction: float, test_fraction: float
) -> Roles:
    """Move whole units, so that each class is in training, and then in test if it can be spared.

    Validation gets at least one unit.
    """
    classes = labels.max() + 1
    unit, label = np.divmod(np.unique(units * classes + labels), classes)
    role = np.full(units.max() + 1, SPARE, np.int8)
    role[units] = roles
    # Which unit moves must not depend on its place in the file.
    luck = np.random.RandomState(0).permutation(len(role))

    def counts(split: int) -> Indices:
        return np.bincount(label[role[unit] == split], minlength=classes)

    def spare(split: int) -> NDArray[np.bool_]:
        """The units of a split whose every class it has in another unit too."""
        needed = np.bincount(unit, counts(split)[label] < 2, len(role)) > 0
        return np.asarray((role == split) & ~needed)

    def move(to: int, wanted: NDArray[np.bool_], sources: list[NDArray[np.bool_]]) -> None:
        """From the first source that has one, the wanted unit that brings the most new classes."""
        gains = np.bincount(unit, counts(to)[label] == 0, len(role)) + luck / len(role)
        if (found := next((s & wanted for s in sources if (s & wanted).any()), None)) is not None:
            role[np.where(found, gains, -1).argmax()] = to

    def holding(name: np.intp) -> NDArray[np.bool_]:
        return np.bincount(unit[label == name], minlength=len(role)) > 0

    def all_but_one(split: int) -> NDArray[np.bool_]:
        return np.asarray((role == split) & ((role == split).sum() > 1))

    for name in np.flatnonzero(counts(TRAIN) == 0) if val_fraction + test_fraction < 1 else ():
        if not counts(TRAIN)[name]:
            move(TRAIN, holding(name), [all_but_one(VAL), spare(TEST), role == VAL, role == TEST])
    if val_fraction and not (role == VAL).any():
        move(VAL, role != SPARE, [spare(TEST), spare(TRAIN), all_but_one(TEST)])
    for name in np.flatnonzero(counts(TEST) == 0) if test_fraction else ():
        if not counts(TEST)[name]:
            move(TEST, holding(name), [spare(VAL), spare(TRAIN), all_but_one(VAL)])
    return role[units]
