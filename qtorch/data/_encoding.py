"""Bytes as text."""

import codecs
import re

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without STX and ETX, which frame each line of a serial instrument.
_CONTROL = re.compile("[\x00\x01\x04-\x08\x0e-\x19\x1b-\x1f]")
_INVISIBLE = "\ufeff\x02\x03"
_PROBE = 65536


def decode_text(content: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    if is_binary(content):
        raise ValueError("this is a binary file, not text")
    text = _decode(content, _wide_encoding(content[:_PROBE])).rstrip("\x1a\x00")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if not text.strip():
        raise ValueError("the file is empty")
    return text


def is_binary(content: bytes) -> bool:
    head = content[:_PROBE]
    text = head.decode(_wide_encoding(head) or "latin-1", "ignore")
    return len(_CONTROL.findall(text)) > len(head) / 100


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(content: bytes, encoding: str | None) -> str:
    if encoding is not None:
        return content.decode(encoding, "replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")
