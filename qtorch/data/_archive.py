"""Compressed files, archives and folders, read under a limit. Nothing is unpacked to disk."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from qtorch.data._limit import Budget, parsing

ZIP = b"PK\x03\x04", b"PK\x05\x06"
_STREAMS: dict[bytes, Any] = {rb"\x1f\x8b": gzip, rb"BZh\d1AY&SY": bz2, rb"\xfd7zXZ": lzma}
_PIECE = 1 << 20

#: A file's path inside its folder or archive, its size, and the function that reads it.
_Member = tuple[str, int, Callable[..., bytes]]


def read_all(stream: IO[bytes], budget: Budget) -> bytes:
    """Counts as it goes, as a pipe has no size, and a declared one may be false."""
    content = io.BytesIO()
    while piece := stream.read(_PIECE):
        budget.spend(len(piece))
        content.write(piece)
    return content.getvalue()


def decompressed(file: IO[bytes], budget: Budget) -> IO[bytes]:
    """What a gzip, bzip2 or xz file holds. Any other file stays as it is."""
    head = file.read(10)
    file.seek(0)
    for signature, module in _STREAMS.items():
        if re.match(signature, head):
            with parsing("compressed file"), module.open(file) as stream:
                content = read_all(stream, budget)
                if file.read(1024).strip(b"\0"):  # bz2 and lzma stop quietly at a damaged stream
                    raise ValueError("its end is damaged")
            return io.BytesIO(content)
    return file


def zip_members(file: IO[bytes]) -> list[_Member]:
    """The files of a zip archive, without the hidden ones."""
    with parsing("zip archive"):
        archive = zipfile.ZipFile(file)
        for entry in archive.infolist():  # damage to the list of files would hide one
            archive.open(entry).close()
            if b"PK\x01\x02" in entry.extra + entry.comment:
                raise ValueError("its list of files is damaged")
    places = {entry: entry.filename.replace("\\", "/") for entry in archive.infolist()}
    return [
        (place, entry.file_size, partial(_read_entry, archive, entry))
        for entry, place in places.items()
        if not (place.endswith("/") or is_hidden(PurePosixPath(place)))
    ]


def read_members(path: Path, pattern: str) -> tuple[dict[str, bytes], Budget]:
    """The files, at any depth, whose names in lower case match, and what may still be spent."""
    contents: dict[str, bytes] = {}
    places: dict[str, str] = {}
    files = sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]
    budget = Budget(sum(file.stat().st_size for file in files))
    members = (
        [(f.relative_to(path).as_posix(), f.stat().st_size, f.read_bytes) for f in files]
        if path.is_dir()
        else _archived(path, budget)
    )
    for place, size, read in members:
        name = PurePosixPath(place).name.lower()
        if re.fullmatch(pattern, name) and not is_hidden(PurePosixPath(place)):
            if places.setdefault(name, place) != place:
                raise ValueError(f"it holds both {places[name]} and {place}: give just one folder")
            budget.spend(size)
            contents[name] = read()
    return contents, budget


def is_hidden(relative: PurePosixPath | Path) -> bool:
    """Whether an operating system or a tool left it there, as with .git or __MACOSX."""
    return any(part.startswith(".") or part == "__MACOSX" for part in relative.parts)


def _read_entry(
    archive: zipfile.ZipFile, entry: zipfile.ZipInfo, enough: int | None = None
) -> bytes:
    """A zip archive's file, or at least its first ``enough`` bytes. It ends where it declares."""
    content = io.BytesIO()
    with parsing("zip archive"), archive.open(entry) as stream:
        # zipfile bounds only deflate's output, so the other methods get little input at a time.
        is_bounded = entry.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)
        step = stream.MIN_READ_SIZE = _PIECE if is_bounded else 64  # type: ignore[attr-defined]
        while content.write(stream.read(step)) and (enough is None or content.tell() < enough):
            pass
    return content.getvalue()


def _archived(path: Path, budget: Budget) -> Iterator[_Member]:
    with path.open("rb") as stored:
        # tarfile would unpack any amount itself, and would not verify the checksum.
        file = decompressed(stored, budget)
        if file.read(4) in ZIP:
            yield from zip_members(file)
            return
        file.seek(0)
        with parsing("archive, which must be a zip or a tar,"):
            tar = tarfile.TarFile(fileobj=file)
            members = tar.getmembers()
            file.seek(tar.offset)
            if file.read(512) != bytes(512):  # tarfile stops quietly at a damaged header
                raise ValueError("it is cut short or damaged")
        yield from ((m.name, m.size, partial(_extract, tar, m)) for m in members if not m.isdir())


def _extract(tar: tarfile.TarFile, member: tarfile.TarInfo) -> bytes:
    with parsing("tar archive"):
        if not member.isfile() or (stream := tar.extractfile(member)) is None:
            raise ValueError(f"{member.name} is a link, not a file")
        return stream.read()
