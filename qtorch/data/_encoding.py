"""Bytes as text."""

import re

from charset_normalizer import from_bytes

# Latin-1 takes any bytes, and so keeps the numbers readable whatever code page the words are in.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
# Without STX, ETX and ESC, which serial instruments send. A power cut leaves one long run of NULs.
_CONTROL = re.compile("[\x00\x01\x04-\x08\x0e-\x19\x1c-\x1f]+")


def decode_text(content: bytes, encoding: str | None = None) -> str:
    """The text of a file in ``encoding``, or else in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    if encoding is None:
        # Given a sample, the library rates it as prose, in which ° and − look like noise. Given
        # none, it goes by the byte order mark, and by which encoding is valid.
        found = from_bytes(
            content, steps=1, chunk_size=0, cp_isolation=_ENCODINGS, preemptive_behaviour=False
        )
        text = str(found.best())
    else:
        try:
            text = content.decode(encoding)
        except (LookupError, UnicodeError) as error:
            raise ValueError(f"it cannot be read with encoding={encoding!r}: {error}") from None
    text = text.rstrip("\x1a\x00")
    if len(_CONTROL.findall(head := text[:65536])) > len(head) / 100:
        raise ValueError("this is a binary file, or it needs an encoding, as encoding='utf-16-le'")
    for invisible in "\ufeff\x02\x03":
        text = text.replace(invisible, "")
    if not text or text.isspace():
        raise ValueError("the file is empty")
    return text
