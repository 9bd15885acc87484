"""Reading a checkpoint from a path or a URL, without letting it run code."""

import http.client
import os
import re
import shutil
import tempfile
import urllib.request
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, TYPE_CHECKING, Any, Self

import torch
from fsspec.core import url_to_fs
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.io import TorchCheckpointIO

from qtorch._core.lightning_compat import class_only_method, without_instantiator

Location = str | os.PathLike[str]

# The seconds that a server may stay silent.
_PATIENCE = 60


class SafelyLoaded:
    """For modules and data modules. Lightning's own method trusts a URL, and any class path."""

    if not TYPE_CHECKING:  # which should see Lightning's signatures

        @class_only_method()
        def load_from_checkpoint(
            cls,
            checkpoint_path: Location | IO[bytes],
            map_location: Any = None,
            hparams_file: Location | None = None,
            strict: bool | None = None,
            weights_only: bool | None = None,
            **kwargs: Any,
        ) -> Self:
            """As Lightning's, but the checkpoint runs no code unless ``weights_only`` is False."""
            trusted = weights_only is False
            with _opened(checkpoint_path) as file:
                if not trusted:
                    kwargs |= _vetted(
                        file, checkpoint_path, cls.CHECKPOINT_HYPER_PARAMS_KEY, kwargs
                    )
                kwargs |= {} if strict is None else {"strict": strict}  # which a data module lacks
                return super().load_from_checkpoint(
                    file, map_location, hparams_file, weights_only=not trusted, **kwargs
                )


def load_weights_only(trainer: Trainer) -> None:
    """Have this Trainer read its ``ckpt_path`` as we do, unless it has a plugin of its own."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = _WeightsOnlyIO()


class _WeightsOnlyIO(TorchCheckpointIO):
    def load_checkpoint(
        self, path: Any, map_location: Any = "cpu", weights_only: bool | None = None
    ) -> Any:
        if weights_only is False:
            return super().load_checkpoint(path, map_location, weights_only=False)
        return read_tensors(path)


def _vetted(file: IO[bytes], source: object, key: str, given: Collection[str]) -> dict[str, None]:
    """Check a checkpoint, and give the arguments that keep Lightning from importing its classes."""
    start, stored = file.tell(), _of_a_trainer(load_tensors(file, source), source)
    file.seek(start)
    if arguments := without_instantiator(stored):
        for name, value in stored.get(key, {}).items():
            if isinstance(value, dict) and "class_path" in value and name not in given:
                raise ValueError(
                    f"{source} names a class for {name!r}, and to import it could run any code: "
                    f"pass {name}=..., or weights_only=False if you trust the file"
                )
    return arguments


def read_tensors(source: Location) -> Any:
    """What ``torch.save`` wrote there, on the CPU, if it is only tensors and plain values."""
    with _opened(source) as file:
        return load_tensors(file, source)


def read_checkpoint(source: Location) -> dict[str, Any]:
    """As :func:`read_tensors`, for what a Trainer saved."""
    return _of_a_trainer(read_tensors(source), source)


def _of_a_trainer(stored: Any, source: object) -> dict[str, Any]:
    if not (isinstance(stored, dict) and "pytorch-lightning_version" in stored):
        raise ValueError(f"{source} is not a checkpoint of a Trainer: give a .ckpt file of a fit")
    return stored


def load_tensors(file: IO[bytes], source: object) -> Any:
    """As :func:`read_tensors`, from an open file. ``source`` names it in errors."""
    try:
        if (start := file.tell()) == 0 and file.read(2) == b"PK":
            with zipfile.ZipFile(file) as archive:  # torch writes checksums, but reads none
                if any(entry.CRC for entry in archive.infolist()) and archive.testzip():
                    raise zipfile.BadZipFile
        file.seek(start)
        # Only an explicit True also overrules TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD.
        return torch.load(file, "cpu", weights_only=True)
    except MemoryError:
        raise
    except Exception as error:  # torch raises many kinds for a damaged file
        if named := re.search(r"GLOBAL (\S+)", str(error)):
            raise ValueError(
                f"{source} holds more than weights, so it is not loaded: {named[1]} could run "
                "code. Admit a class that you trust by torch.serialization.add_safe_globals"
            ) from error
        raise ValueError(f"{source} is not a checkpoint, or is damaged: give another") from error


@contextmanager
def _opened(source: Location | IO[bytes]) -> Iterator[IO[bytes]]:
    if not isinstance(source, str | os.PathLike):
        yield source
        return
    with ExitStack() as stack:
        try:
            if re.match("https?://", name := os.fspath(source), re.IGNORECASE):
                _download(name, file := stack.enter_context(tempfile.TemporaryFile()))
            else:
                system, path = url_to_fs(name)
                file = stack.enter_context(system.open(path, "rb"))
        except FileNotFoundError as error:
            raise FileNotFoundError(f"{source}: no such checkpoint") from error
        except (OSError, ValueError, ImportError, http.client.HTTPException) as error:
            raise OSError(f"the checkpoint {source} cannot be fetched: {error}") from error
        yield file


def _download(url: str, file: IO[bytes]) -> None:
    """Afresh each time. torch's cache would serve any earlier file with the same base name."""
    with urllib.request.urlopen(url, timeout=_PATIENCE) as response:
        shutil.copyfileobj(response, file)
        if response.length:
            raise ConnectionError(f"the download ended {response.length} bytes early")
    file.seek(0)
