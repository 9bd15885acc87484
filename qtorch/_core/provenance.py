"""The record of which input a command's files came from, and of what it wrote in them."""

import hashlib
import json
import os
import re
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

#: Holds the record of files of which none is JSON or PNG.
HIDDEN = ".qtorch.json"
_KEY = "qtorch"
_CHUNK = b"tEXt" + _KEY.encode() + b"\0"
_IN_PNG = re.compile(b"...." + _CHUNK + b"([^\0]+})....(?=\0\0\0\0IEND)", re.DOTALL)


class Record(NamedTuple):
    #: The input's path from the folder of the results, so that both can move together.
    input: str | None
    #: The length and the digest of the start of the input's content.
    length: int
    start: str
    #: Each file's digest, which leaves out this record.
    files: dict[str, str]


class Source(NamedTuple):
    """A command's input."""

    #: Its file or folder, with links resolved. Data from memory or from a pipe has none.
    path: Path | None
    #: Any bytes that stand for its data, and that only grow at their end as rows are appended.
    content: bytes = b""

    @classmethod
    def at(cls, path: str | os.PathLike[str] | None, content: bytes = b"") -> "Source":
        file = None if path is None else Path(path).expanduser()
        lasts = file is not None and (file.is_file() or file.is_dir())
        return cls(file.resolve() if file and lasts else None, content)

    def is_at(self, path: Path) -> bool:
        with suppress(OSError):
            return self.path is not None and self.path.samefile(path)
        return False

    def made(self, record: Record, folder: Path) -> bool:
        """Whether this is the same file as the record's, or the same data from no other file."""
        if self.path is not None and record.input is not None:
            with suppress(OSError, ValueError):  # the earlier file has gone
                return self.path.samefile(folder.resolve() / record.input)
        return record.length > 0 and _digest(self.content[: record.length]) == record.start

    def record(self, files: Iterable[Path], folder: Path) -> Record:
        place = None
        if self.path is not None:
            place = self.path.as_posix()
            with suppress(ValueError):  # Windows has no path from one drive to another
                place = Path(os.path.relpath(self.path, folder.resolve())).as_posix()
        # The last rows are left out, since a logger may still be writing them.
        start = self.content[: (2 * len(self.content) + 2) // 3]
        return Record(place, len(start), _digest(start), {f.name: digest_of(f) for f in files})


def can_hold_record(name: str) -> bool:
    return name.endswith((".json", ".png"))


def read_record(file: Path) -> Record | None:
    with suppress(OSError, ValueError, TypeError, RecursionError):
        record = Record(**json.loads(_split(file)[1])) if file.is_file() else None
        if record and all(map(isinstance, record, (str | None, int, str, dict))):
            return record
    return None


def add_record(file: Path, record: Record) -> None:
    if file.suffix == ".json":
        entries = json.loads(file.read_bytes()) if file.exists() else {}
        file.write_text(json.dumps(entries | {_KEY: record._asdict()}, indent=2) + "\n")
        return
    picture, chunk = file.read_bytes(), _CHUNK + json.dumps(record._asdict()).encode()
    chunk = (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4)
    file.write_bytes(picture[:-12] + chunk + picture[-12:])  # before the chunk that ends a PNG


def digest_of(file: Path) -> str:
    if can_hold_record(file.name):
        return _digest(_split(file)[0])
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:32]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _split(file: Path) -> tuple[bytes, bytes]:
    """A file's own content, and its record as JSON."""
    content = file.read_bytes()
    if file.suffix == ".json":
        with suppress(ValueError, TypeError, AttributeError, RecursionError):
            entries = json.loads(content)
            record = entries.pop(_KEY, None)
            return json.dumps(entries).encode(), json.dumps(record).encode()
    elif found := _IN_PNG.search(content, max(content.rfind(_CHUNK) - 4, 0)):
        return content[: found.start()] + content[found.end() :], found[1]
    return content, b"null"
