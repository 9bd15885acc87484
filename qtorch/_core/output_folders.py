"""A folder for each input, where the user names none."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from qtorch._core.outputs import Outputs
from qtorch._core.provenance import Source

_PACKED = re.compile(r"(\.(zip|gz|bz2|xz|zst|tar))*$", re.IGNORECASE)
_WINDOWS_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.IGNORECASE)
_LONGEST_NAME = 60  # of up to four bytes each, where disks allow 255


def stem_of(file: Path) -> str:
    """``wind`` for ``wind.csv.gz``."""
    is_stream = file.parent in (Path("/dev"), Path("/dev/fd"), Path("/proc/self/fd"))
    return "pipe" if is_stream else Path(_PACKED.sub("", file.name, count=1)).stem


def own_folder(parent: Path, name: str, names: Sequence[str], source: Source) -> Path:
    """Of ``name``, ``name-2`` and so on, the one with this input's results, or else a free one."""
    name = _portable(name)
    ours, present = re.compile(rf"{re.escape(name)}(-\d+)?"), sorted(parent.glob(f"{name}*"))
    for folder in (*present, parent / name):  # the disk may spell the name in another case
        with suppress(OSError):
            if ours.fullmatch(folder.name) and Outputs(folder, names, source).is_taken():
                return folder
    folders = (parent / (name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
    return next(filter(_is_free, folders))


def _portable(name: str) -> str:
    """Only letters, digits, - and _, which every disk and shell takes as they are."""
    kept = (
        letter if unicodedata.category(letter)[0] in "LMN" or letter == "_" else " "
        for letter in unicodedata.normalize("NFC", name)
    )
    name = "-".join("".join(kept)[:_LONGEST_NAME].split()) or "input"
    return f"{name}_" if _WINDOWS_DEVICE.fullmatch(name) else name


def _is_free(folder: Path) -> bool:
    if folder.is_dir():  # a file manager leaves hidden files behind
        return all(file.name.startswith(".") for file in folder.iterdir())
    return not (folder.exists() or folder.is_symlink())
