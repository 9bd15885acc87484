"""Scoring only what a checkpoint has not seen, however the data has changed since."""

import zlib
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch.lightning._data.base import Loader
from qtorch.lightning._data.fingerprints import fingerprints, recognise
from qtorch.lightning._data.hooks import loader_hook
from qtorch.lightning._data.labelled import LabelledDataModule
from qtorch.lightning._data.plans import Plan, as_given
from qtorch.lightning._data.repeats import chance_of_equals
from qtorch.lightning._data.splitting import (
    NEW,
    SPARE,
    TEST,
    TRAIN,
    VAL,
    Indices,
    Roles,
    complete_splits,
    of_rows,
    roles_of,
    rows_of,
)

_ALL_NEW = "If all of this data is new to it, set the option all_new"
_RECORDS = {"fingerprints", "training_digest"}
_NAMES = np.array(["train", "unused", "val", "test", "new"])

Planner = Callable[[NDArray[Any], Indices, tuple[float, float]], Plan]


class Examples(NamedTuple):
    """What a checkpoint needs to know the data by."""

    #: The rows ``(n, d)``, unscaled and with NaN at their gaps, and their classes.
    values: NDArray[Any]
    labels: Indices
    #: Release 0.2.0 stored a checksum alone. This gives its rows' roles and the summed bytes.
    released: Callable[[], tuple[Roles, bytes]]
    #: The rows ``(examples, window)`` of each example, if that is not one row.
    windows: Indices | None = None
    #: The splits that the files define.
    given: Collection[str] = ()
    #: Each example's group, by a number that is the same in every file.
    groups: Indices | None = None


class HeldOutDataModule(LabelledDataModule):
    """Its checkpoints keep each row's fingerprint and role, and so the row keeps its role."""

    val_fraction: float
    test_fraction: float
    #: The user's word that a checkpoint has seen none of the data.
    all_new = False
    #: Whether the data differs from the checkpoint's, and whether training goes on with it.
    _changed = _resuming = False
    #: Why no row can be taken for new, if none can.
    _doubt: str | None = None
    _examples_found = 0

    @loader_hook
    def train_dataloader(self) -> Loader:
        self._resume()
        return super().train_dataloader()

    @loader_hook
    def val_dataloader(self) -> Loader | list[Loader]:
        if self._is_running("fit"):
            self._resume()
        return [self._evaluation_loader("val")] if self._doubt else super().val_dataloader()

    def _resume(self) -> None:
        """Share out the new rows among the splits. Until now, they were all to be scored."""
        if self._doubt:
            raise ValueError(self._doubt)
        if self._changed:
            self._resuming = True
            try:
                self.splits = self.load()
            finally:
                self._resuming = False
            self._restored, self._changed = self.state_dict(), False

    def _scored_notice(self, split: str) -> str | None:
        """What a score of data other than the checkpoint's is a score of."""
        if not self._changed:
            return None
        count, found = len(self.splits[split][0]), self._examples_found
        if count == found:
            return f"Scored all {count:,} examples, none of which the checkpoint was trained on."
        return (
            f"Scored {count:,} of {found:,} examples. The rest are in another split, or may be or "
            "lie beside ones that the checkpoint has seen." + f" {_ALL_NEW}." * (not self.all_new)
        )

    def _why_empty(self, split: str) -> str:
        if self._changed and split in ("val", "test"):
            if self._restored.get("training_digest") is not None and not self._doubt:
                return (
                    f"no {split!r} example is left to score: an earlier release split this log at "
                    "random, so each lies beside one that was trained on. Train again"
                )
            return self._doubt or (
                f"no {split!r} example is left to score: each may be, or lies beside, one that the "
                f"checkpoint was trained on or chosen by. Give new data. {_ALL_NEW}"
            )
        return super()._why_empty(split)

    def _split_rows(
        self,
        x: NDArray[Any],
        y: Tensor,
        given: dict[str, Tensor],
        source: object,
        summed: Callable[[Tensor], bytes],
        planner: Planner,
        ties: Indices | None = None,
    ) -> dict[str, Tensor]:
        """The examples of each split. Those not ``given`` are shares of ``given["train"]``.

        ``summed`` gives the bytes by which release 0.2.0 knew the training examples. ``ties``
        numbers the examples, the same for those that are known to be copies.
        """
        values = x.reshape(len(x), -1)
        strata = y.new_zeros(len(y), dtype=torch.int64) if y.is_floating_point() else y
        labels, roles = strata.numpy(), roles_of(given)
        val = 0 if "val" in given else self.val_fraction
        test = 0 if "test" in given else self.test_fraction
        if len(pool := np.flatnonzero(roles == TRAIN)) == len(x):
            plan = planner(x, labels, (val, test))
        else:
            if len(pool) and val + test:
                part = planner(x[pool], labels[pool], (val, test))
                roles[pool] = part.kept_apart(part.roles)
            plan = as_given(x, labels, roles)
        if ties is not None:
            plan = plan._replace(ties=(*plan.ties, ties))

        def released() -> tuple[Roles, bytes]:
            rows = complete_splits(given, strata, self.val_fraction, self.test_fraction)
            return roles_of(rows), summed(rows["train"])

        roles = self._roles(plan, Examples(values, labels, released, given=given))
        if not (y.is_floating_point() or self._restored) and TRAIN in roles:
            remedy = "Move some of them into the training split, or remove the class"
            self._check_classes_train(labels, labels[roles == TRAIN], source, remedy)
        return self._rows(roles)

    def _rows(self, roles: Roles) -> dict[str, Tensor]:
        """New examples are test rows, and validation rows too if the data has no others."""
        rows = rows_of(np.minimum(roles, TEST))
        return (
            rows if VAL in roles else rows | {"val": torch.from_numpy(np.flatnonzero(roles == NEW))}
        )

    def _roles(self, plan: Plan, examples: Examples) -> Roles:
        """Each example's role: the plan's, unless the checkpoint knows better."""
        self._changed, self._doubt, self._examples_found = False, None, len(plan.roles)
        for key in ("fingerprints", "groups", "training_digest"):
            self._state.pop(key, None)
        if self._restored.keys() & _RECORDS:
            roles = self._recalled(plan, examples)
        else:
            roles = plan.kept_apart(plan.roles)
            if len(lost := np.setdiff1d(plan.roles, roles)):
                raise ValueError(
                    f"each {_NAMES[lost[0]]} example is a copy of, or overlaps, one in an earlier "
                    "split. Give the split more of the data, or data of its own"
                )
        if not self._changed or self._resuming:
            self._store(roles, examples)
        if "test" not in examples.given and not self._doubt and (roles != NEW).any():
            self._row_keys["split"] = _NAMES[roles].tolist()
        return roles

    def _recalled(self, plan: Plan, examples: Examples) -> Roles:
        roles = np.full(len(examples.values), NEW, np.int8)
        if stored := self._restored.get("fingerprints"):
            roles = recognise(stored, examples.values, examples.labels, self.all_new)
        elif zlib.crc32((released := examples.released())[1]) == self._restored["training_digest"]:
            roles, self._state["training_digest"] = released[0], None
        if examples.windows is not None:
            rows = roles[examples.windows]
            roles = rows.min(1)
            roles[((rows != NEW) & (rows != roles[:, None])).any(1)] = SPARE
        # While a checksum stands, the checkpoint has seen rows of which nothing more is known.
        unknown = self.state_dict().get("training_digest") is not None and NEW in roles
        self._changed = True
        if unknown and not self.all_new:
            self._doubt = (
                "the checkpoint was trained on other data, or another split of it, by a release "
                f"that did not store which rows. Train again, or give it that data. {_ALL_NEW}"
            )
            return np.full_like(roles, SPARE)
        # Only the user knows whether a separate file numbers its people anew.
        if examples.groups is not None and not (self.all_new and (roles == NEW).all()):
            for role, names in zip((TRAIN, VAL), self._restored.get("groups", ()), strict=False):
                seen = np.isin(examples.groups, names) & (roles == NEW)
                roles[seen] = role if self._resuming else SPARE
        if self._resuming or "test" in examples.given:
            roles = plan.completed(roles)
        elif "val" in examples.given:
            roles[(roles == NEW) & (plan.roles == VAL)] = VAL
        return plan.kept_apart(roles)

    def _store(self, roles: Roles, examples: Examples) -> None:
        values, labels, earlier = examples.values, examples.labels, self._restored
        if examples.groups is not None:
            then = earlier.get("groups", ([], []))
            self._state["groups"] = [
                sorted({*names, *examples.groups[roles == role].tolist()})
                for role, names in zip((TRAIN, VAL), then, strict=True)
            ]
        if examples.windows is not None:
            roles = of_rows(roles, examples.windows, len(values))
        chance = chance_of_equals(values, labels)
        self._state["fingerprints"] = fingerprints(
            values, labels, roles, chance, earlier.get("fingerprints")
        )
