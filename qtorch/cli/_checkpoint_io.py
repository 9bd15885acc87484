"""How the Trainer's commands write, read and remove checkpoints."""

import io
import os
import uuid
from pathlib import Path
from typing import Any

import torch
from fsspec.core import url_to_fs
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.io import CheckpointIO, TorchCheckpointIO

from qtorch.lightning._loading import Location, read_tensors

#: The entry of a checkpoint that says which run saved it, and with what settings.
STAMP = "qtorch_run"


class GuardedCheckpointIO(CheckpointIO):
    """Loads no code, leaves other runs' checkpoints alone, and replaces its own only whole.

    Args:
        trainer: whose own plugin, if a config names one, still does the writing.
        stamp: what each checkpoint gets as ``STAMP``.
        loaded: checkpoints that have been read already, by their location.
    """

    def __init__(self, trainer: Trainer, stamp: dict[str, Any], loaded: dict[str, Any]) -> None:
        self._trainer, self._writer = trainer, trainer.strategy.checkpoint_io
        self._stamp, self._loaded = stamp, loaded
        self._written: set[str] = set()
        self._resumed: set[str] = set()

    def load_checkpoint(self, path: Location, *_: Any, **__: Any) -> dict[str, Any]:
        checkpoint = self._loaded.pop(str(path), None) or read_tensors(path)
        self._resumed |= {os.path.realpath(name) for name in kept_paths(checkpoint)}
        return checkpoint

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        if "pytorch-lightning_version" in checkpoint:  # a spawned rank also sends bare weights
            system, name = url_to_fs(str(path))
            if system.exists(name) and os.path.realpath(path) not in self._written | self._resumed:
                raise FileExistsError(
                    f"{path} is another run's, so it is not replaced: give ModelCheckpoint "
                    "another dirpath, or leave its enable_version_counter on"
                )
            # With save_weights_only, Lightning leaves out the states that say which is the best.
            keepers = {c.state_key: c.state_dict() for c in self._trainer.checkpoint_callbacks}
            checkpoint = {"callbacks": keepers, **checkpoint, STAMP: self._stamp}
        if type(self._writer) is TorchCheckpointIO:
            torch.save(checkpoint, content := io.BytesIO())
            write_whole(path, content.getbuffer())
        else:
            self._writer.save_checkpoint(checkpoint, path, storage_options)
        self._written.add(os.path.realpath(path))

    def remove_checkpoint(self, path: Any) -> None:
        if os.path.realpath(path) not in self._resumed - self._written:
            self._writer.remove_checkpoint(path)

    def teardown(self) -> None:
        self._writer.teardown()


def keeper_states(checkpoint: dict[str, Any]) -> list[dict[str, Any]]:
    """The states of its ModelCheckpoints, with those that watch a metric first."""
    states = checkpoint.get("callbacks", {}).values()
    keepers = [state for state in states if isinstance(state, dict) and "best_model_path" in state]
    return sorted(keepers, key=lambda state: state.get("monitor") is None)


def kept_paths(checkpoint: dict[str, Any]) -> list[str]:
    """The checkpoints that its run kept when it saved this one."""
    return [
        path
        for s in keeper_states(checkpoint)
        for path in (s["best_model_path"], s.get("last_model_path"), *s.get("best_k_models", ()))
        if path
    ]


def write_whole(path: Location, content: bytes | memoryview) -> None:
    """Lightning's own save copies from another disk over the file, and hides a PermissionError."""
    system, name = url_to_fs(str(path))
    scratch = Path(name).with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if "file" not in system.protocol:
            system.pipe_file(name, bytes(content))
            return
        scratch.parent.mkdir(parents=True, exist_ok=True)
        try:
            scratch.write_bytes(content)
            scratch.replace(name)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise OSError(
            f"{path} cannot be written: {error.strerror or error}. Make room, or choose another "
            "folder, as by --trainer.default_root_dir"
        ) from error
