"""The one file inside a compressed one."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO, Any

from qtorch.data._archive import is_hidden
from qtorch.data._limit import check_unpacked

_PIECE = 1 << 22


def unpacked(content: bytes) -> bytes:
    """What a gzip, bzip2 or xz file or a zip of one file holds. Anything else stays as it is."""
    for kind, (signature, opener) in _KINDS.items():
        if re.match(signature, content):
            try:
                return _read(opener(io.BytesIO(content)))
            # zipfile raises RuntimeError for a password, or for a compression that it lacks.
            except (
                OSError,
                EOFError,
                RuntimeError,
                zlib.error,
                lzma.LZMAError,
                zipfile.BadZipFile,
            ) as error:
                raise ValueError(f"this {kind} cannot be unpacked: {error}") from None
    return content


def _read(stream: IO[bytes]) -> bytes:
    """Counts as it goes, as the size that a file declares may be false."""
    content = io.BytesIO()
    while piece := stream.read(_PIECE):
        check_unpacked(content.tell() + len(piece))
        content.write(piece)
    return content.getvalue()


def _only_member(file: io.BytesIO) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [n for n in archive.namelist() if not (n.endswith("/") or is_hidden(PurePosixPath(n)))]
    if "[Content_Types].xml" in names:  # a workbook
        file.seek(0)
        return file
    if "content.xml" in names:
        raise ValueError("this is an OpenDocument file: save it as .xlsx or .csv")
    if len(names) != 1:
        raise ValueError(
            f"a zip archive must hold one file, but this holds {len(names)}: unpack one of "
            f"{names[:10]}"
        )
    return archive.open(names[0])


_KINDS: dict[str, tuple[bytes, Callable[[io.BytesIO], Any]]] = {
    "gzip file": (rb"\x1f\x8b", gzip.open),
    "bzip2 file": (rb"BZh\d1AY&SY", bz2.open),
    "xz file": (rb"\xfd7zXZ", lzma.open),
    "zip archive": (rb"PK(\x03\x04|\x05\x06)", _only_member),
}
