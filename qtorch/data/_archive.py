"""Files by name, from a folder, a zip archive or a tar archive. Nothing is unpacked to disk."""

import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath

_MAX_BYTES = 2_000_000_000

#: A file's path inside its folder or archive, its size, and the function that reads it.
_Member = tuple[str, int, Callable[[], bytes]]


def read_members(path: Path, pattern: str) -> dict[str, bytes]:
    """The contents of the files, at any depth, whose names match this regular expression."""
    contents: dict[str, bytes] = {}
    places: dict[str, str] = {}
    total = 0
    try:
        for place, size, read in _members(path):
            name = PurePosixPath(place).name
            if is_hidden(PurePosixPath(place)) or not re.fullmatch(pattern, name):
                continue
            if places.setdefault(name, place) != place:
                raise ValueError(f"it holds both {places[name]} and {place}: give just one folder")
            if (total := total + size) > _MAX_BYTES:
                raise ValueError(f"its files hold more than {_MAX_BYTES / 1e9:.0f} GB")
            contents[name] = read()
    # zipfile raises RuntimeError for a password, or for a compression that it lacks.
    except (tarfile.TarError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise ValueError(f"{path} is no folder, and no whole zip or tar archive") from error
    except (ValueError, OSError) as error:
        raise ValueError(f"{path}: {error}") from None
    return contents


def is_hidden(relative: PurePosixPath | Path) -> bool:
    """Whether an operating system or a tool left it there, as with .git or __MACOSX."""
    return any(part.startswith(".") or part == "__MACOSX" for part in relative.parts)


def _members(path: Path) -> Iterator[_Member]:
    if path.is_dir():
        for file in filter(Path.is_file, sorted(path.rglob("*"))):
            yield file.relative_to(path).as_posix(), file.stat().st_size, file.read_bytes
    elif zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            for entry in archive.infolist():
                yield entry.filename, entry.file_size, partial(archive.read, entry)
    else:
        with tarfile.open(path) as tar:
            for member in tar:
                if member.isfile() and (stream := tar.extractfile(member)):
                    yield member.name, member.size, stream.read
