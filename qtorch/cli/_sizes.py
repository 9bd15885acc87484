"""Sizes that a config leaves to the data, by giving them as -1."""

from typing import TYPE_CHECKING, Any

import pytorch_lightning as pl

from qtorch.cli._process import is_first_rank

if TYPE_CHECKING:
    from jsonargparse import Namespace

#: Arguments of a module or a network that take the data module's attribute of the same name.
_SIZES = (
    "context",
    "horizon",
    "in_channels",
    "in_features",
    "num_classes",
    "num_entities",
    "num_relations",
    "out_features",
    "sensors",
    "taps",
    "vocab_size",
)


def open_sizes(model: "Namespace") -> list[str]:
    """The dotted keys of the model's sizes that are -1."""
    return [key for key, value in model.items() if _name(key) in _SIZES and value == -1]


def fill_sizes(
    model: "Namespace", data: pl.LightningDataModule, stage: str, checkpoint: dict[str, Any]
) -> None:
    """Set up ``data``, from any checkpoint's state, and give its sizes to ``model``'s -1s."""
    network = model.get("init_args.network.class_path") or ""
    if getattr(data, "window", None) and network == "qtorch.models.QMLP":
        raise ValueError(
            "QMLP takes single rows, not windows: leave out --data.window, or give a network for "
            "series, such as qtorch.models.EquivariantClassifier"
        )
    if (state := checkpoint.get(type(data).__qualname__)) is not None:
        data.load_state_dict(state)
    # No barrier is needed: the first rank gets here before it starts the others.
    if is_first_rank():
        data.prepare_data()
    data.setup(stage)
    for key in open_sizes(model):
        if hasattr(data, _name(key)):
            model[key] = getattr(data, _name(key))
        else:
            raise ValueError(
                f"the model's {_name(key)} is -1, which takes it from the data, but "
                f"{type(data).__name__} has no {_name(key)}: give a number"
            )


def _name(key: str) -> str:
    return key.rpartition(".")[2]
