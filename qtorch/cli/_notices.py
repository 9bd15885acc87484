"""Which warnings and log messages a command shows, each in one line."""

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from qtorch.cli._failures import is_users, one_line
from qtorch.cli._process import is_first_rank

_LIGHTNING = ("pytorch_lightning", "lightning_fabric")
# What Lightning says of choices that the command or its data modules make.
_NOT_ACTIONABLE = re.compile(
    r"No seed found|Starting from v1.9.0, `tensorboardX`|The '\w+' does not have many workers"
    r"|The number of training batches|You defined a `validation_step` but|Total length of `list`"
    r"|The dirpath has changed|(Checkpoint|Experiment logs) directory .* is not empty"
    r"|[GT]PU available but not used|The `srun` command|Precision \S+ is not supported by the model"
    r"|Be aware that when using `ckpt_path`|Couldn't infer the batch indices"
    r"|`ModelCheckpoint\S+ could not find the monitored key"
)
_DEPRECATIONS = (DeprecationWarning, PendingDeprecationWarning, FutureWarning)


def say(text: str) -> None:
    """Print on the standard error, above any progress bar."""
    if is_first_rank():
        tqdm.write(text, file=sys.stderr)


class _Notices(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self._shown: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        # Callbacks and profilers say what a config asked for, such as the model's summary.
        asked_for = {"callbacks", "profilers"} & {*Path(record.pathname).parts[-3:]}
        if record.levelno >= logging.WARNING:
            self._warn(record.getMessage())
        elif asked_for or is_users(record.pathname):
            say(record.getMessage().strip("\n"))

    def show_warning(self, message: Any, category: Any, filename: str, *_: Any, **__: Any) -> None:
        if is_users(filename) or not issubclass(category, _DEPRECATIONS):
            self._warn(str(message))

    def _warn(self, text: str) -> None:
        if text not in self._shown and not _NOT_ACTIONABLE.match(text):
            self._shown.add(text)
            say(f"qtorch: warning: {one_line(text)}")


@contextmanager
def warnings_in_one_line() -> Iterator[None]:
    """It also undoes the filters that the block sets."""
    with warnings.catch_warnings():
        warnings.showwarning = _Notices().show_warning
        yield


@contextmanager
def lightning_logs_sifted() -> Iterator[None]:
    with ExitStack() as stack:
        for logger in map(logging.getLogger, _LIGHTNING):
            for name, value in (("handlers", [_Notices()]), ("propagate", False)):
                stack.callback(setattr, logger, name, getattr(logger, name))
                setattr(logger, name, value)
        yield
