"""What the data modules for a user's arrays and tables share: scaling and splitting."""

import torch
from torch import Tensor
from torch.nn import functional

from qtorch._core.checks import check_option
from qtorch.lightning._data.base import Columns, Splits
from qtorch.lightning._data.held_out import HeldOutDataModule
from qtorch.lightning._data.splitting import check_fractions

_SCALINGS = ("none", "standard", "length")


def as_quaternions(values: Tensor) -> Tensor:
    """``(*, n)`` as ``(*, ⌈n / 4⌉, 4)``. Three numbers are a vector. Other counts are padded."""
    count = values.shape[-1]
    return functional.pad(values, (1, 0) if count == 3 else (0, -count % 4)).unflatten(-1, (-1, 4))


class ScaledDataModule(HeldOutDataModule):
    """Inputs and targets that are scaled by the statistics of the training rows."""

    #: Whether inputs and float targets are quaternions, with a last dimension of 4.
    _quaternions = True

    def __init__(
        self,
        scaling: str,
        target_scaling: str,
        val_fraction: float,
        test_fraction: float,
        batch_size: int | None,
        lookalikes: str,
        all_new: bool,
    ) -> None:
        super().__init__(batch_size)
        check_option("scaling", scaling, _SCALINGS)
        check_option("target_scaling", target_scaling, _SCALINGS)
        check_fractions(val_fraction, test_fraction)
        self.scaling, self.target_scaling = scaling, target_scaling
        self.val_fraction, self.test_fraction = val_fraction, test_fraction
        self.lookalikes, self.all_new = lookalikes, all_new

    @property
    def in_channels(self) -> int:
        """The inputs' size along their first dimension after the batch, after ``setup``."""
        return self.splits["test"][0].shape[1]

    @property
    def in_features(self) -> int:
        """The inputs' last size, not counting a quaternion's 4, after ``setup``."""
        return self.splits["test"][0].shape[-1 - self._quaternions]

    @property
    def out_features(self) -> int:
        """The number of classes, or else the targets' last size, after ``setup``."""
        if shape := self.state_dict().get("target_shape"):
            return int(shape[-1 - self._quaternions])
        return self.num_classes

    def _check_task(self, classifies: bool, source: object) -> None:
        if self._restored.get("target_shape" if classifies else "classes"):
            trained, given = ("numbers", "classes")[:: 1 if classifies else -1]
            raise ValueError(
                f"{source}: the checkpoint predicts {trained}, but the options ask for {given}. "
                "Give the config that it was trained with"
            )

    def _scaled_splits(
        self, x: Tensor, y: Tensor | None, rows: dict[str, Tensor], source: object
    ) -> Splits:
        """Scale the data and split it. All rows are predicted, unless ``rows`` has "predict"."""
        known = rows["train"] if len(rows.get("train", ())) else slice(None)
        if (trained := self._remember("channels", x.shape[1])) != x.shape[1]:
            raise ValueError(
                f"{source}: the checkpoint was trained on inputs of {trained} channels, "
                f"but these have shape {tuple(x.shape)}"
            )
        x = self._scaled("input", x, known, self.scaling)
        if y is not None and y.is_floating_point():
            if (shape := self._remember("target_shape", [*y.shape[1:]])) != [*y.shape[1:]]:
                raise ValueError(
                    f"{source}: the checkpoint was trained on targets of shape {shape}, "
                    f"but these have {[*y.shape[1:]]}"
                )
            y = self._scaled("target", y, known, self.target_scaling)
        splits = self._splits(x, y, rows)
        if y is not None and "predict" not in rows:
            splits["predict"] = x, y
        return splits

    def _scaled(self, name: str, values: Tensor, known: Tensor | slice, scaling: str) -> Tensor:
        sample = values[known].double()
        over = [0, *range(2, sample.ndim - self._quaternions)]
        mean, scale = sample.new_zeros(()), sample.new_ones(())
        if scaling == "standard":
            scale, mean = torch.std_mean(sample, over, correction=0, keepdim=True)
        elif scaling == "length":
            squares = sample.square().mean(over, keepdim=True)
            scale = (squares.sum(-1, keepdim=True) if self._quaternions else squares).sqrt()
        scale = scale.where(scale > 1e-12 * mean.abs(), 1)  # a constant stays as it is
        stored = self._remember(f"{name}_scaling", [mean.tolist(), scale.tolist()])
        mean, scale = map(values.new_tensor, stored)
        return (values - mean) / scale

    def _target_columns(self, values: Tensor) -> Columns:
        """Targets or outputs, by name."""
        raise NotImplementedError

    def _tabulate(self, outputs: Tensor) -> Columns | None:
        state = self.state_dict()
        if list(outputs.shape[1:]) != state.get("target_shape"):
            return super()._tabulate(outputs)
        table = dict(self._row_keys)
        for kind, values in zip(
            ("predicted", "true"), (outputs, *self.splits["predict"][1:]), strict=False
        ):
            mean, scale = (values.double().new_tensor(part) for part in state["target_scaling"])
            columns = self._target_columns(values * scale + mean)
            table |= {f"{kind} {name}": column for name, column in columns.items()}
        return table
