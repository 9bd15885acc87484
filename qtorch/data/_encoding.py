"""Bytes as text."""

import re

from charset_normalizer import from_bytes

# A file of numbers has too few letters to tell one code page from another.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
# Without STX and ETX, which frame each line of a serial instrument, and a terminal's escapes.
_CONTROL = re.compile("[\x00\x01\x04-\x08\x0e-\x19\x1c-\x1f]")


def decode_text(content: bytes, encoding: str | None = None) -> str:
    """The text of a file in ``encoding``, or else in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    if encoding is None:
        text = str(from_bytes(content, cp_isolation=_ENCODINGS, threshold=1.0).best() or "\x01")
    else:
        try:
            text = content.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"it cannot be read with encoding={encoding!r}: {error}") from None
    text = text.rstrip("\x1a\x00")
    if len(_CONTROL.findall(head := text[:65536])) > len(head) / 100:
        raise ValueError("this is a binary file, or text that needs the encoding option")
    for invisible in "\ufeff\x02\x03":
        text = text.replace(invisible, "")
    if not text or text.isspace():
        raise ValueError("the file is empty")
    return text
