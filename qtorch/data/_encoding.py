"""Bytes as text."""

import math
import re

from charset_normalizer import CharsetMatch, from_bytes

# Likeliest first. A file of numbers has too few letters to tell one code page from another, and
# Latin-1 keeps its numbers readable whatever bytes stand around them.
_ENCODINGS = ["utf_8", "utf_32", "utf_16", "cp1252", "utf_16_le", "utf_16_be", "latin_1"]
# Without STX and ETX, which frame each line of a serial instrument.
_CONTROL = re.compile("[\x00\x01\x04-\x08\x0e-\x19\x1b-\x1f]")
_PADDING = "\x1a\x00"


def decode_text(content: bytes, encoding: str | None = None) -> str:
    """The text of a file in ``encoding``, or else in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    if encoding is None:
        # No threshold: to the library, which expects prose, signs such as ° and − look like noise.
        matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf)
        text = str(max(matches, key=_rank)) if matches else None
    else:
        try:
            text = content.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"it cannot be read with encoding={encoding!r}: {error}") from None
    if text is None or not _is_text(text):
        raise ValueError("this is a binary file, or text that needs the encoding option")
    text = text.rstrip(_PADDING)
    for invisible in "\ufeff\x02\x03":
        text = text.replace(invisible, "")
    if not text or text.isspace():
        raise ValueError("the file is empty")
    return text


def _rank(match: CharsetMatch) -> tuple[bool, bool, int]:
    text, place = str(match), min(map(_ENCODINGS.index, match.could_be_from_charset))
    return "\n" in text or "\r" in text, _is_text(text), -place


def _is_text(text: str) -> bool:
    head = text[:65536].rstrip(_PADDING)
    return len(_CONTROL.findall(head)) <= len(head) / 100
