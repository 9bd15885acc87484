"""Random splits, the same for every seed, so that no run tests on another's training rows."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.checks import check_range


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


def by_group(groups: Tensor, val_fraction: float, test_fraction: float) -> dict[str, Tensor]:
    """The rows of each split, with all of a group's in one. A share above 0 gets a group."""
    names = groups.unique()
    counts = [max(round(f * len(names)), f > 0) for f in (test_fraction, val_fraction)]
    if sum(counts) + (val_fraction + test_fraction < 1) > len(names):
        raise ValueError(f"{len(names)} groups are too few for each split to have its own")
    order = torch.randperm(len(names), generator=torch.Generator().manual_seed(0), device="cpu")
    parts = names[order].tensor_split([counts[0], sum(counts)])
    return {
        split: torch.isin(groups, part).nonzero()[:, 0]
        for split, part in zip(("test", "val", "train"), parts, strict=True)
    }
