"""Logs in the style of NMEA, whose lines read ``$NAME,cell,cell*checksum``."""

import re
from collections import Counter

_SENTENCE = re.compile(r"^[^$\n]*\$(\w+),.*\*[0-9A-Fa-f]{2,4}[ \r]*$", re.MULTILINE)
_CHECKSUM = re.compile(r"\*[0-9A-Fa-f]{2,4}(?=[ \r]*$)", re.MULTILINE)


def without_checksums(text: str, name: str | None) -> str:
    """The text, with only the sentences of this name. Checksums are dropped unverified."""
    names = Counter(_SENTENCE.findall(text)) if "$" in text and "*" in text else Counter()
    if not names:
        return text
    name = name and name.removeprefix("$")
    if name is None:
        (name, most), *others = names.most_common()
        # A rare one is a device's greeting, or its answer to a command.
        if others and others[0][1] > max(most / 100, 1):
            raise ValueError(
                f"it mixes several kinds of sentence: choose one of {list(names)} with the sheet "
                "option"
            )
    if name not in names:
        raise ValueError(f"there is no sentence {name!r}: choose one of {list(names)}")
    if len(names) > 1:
        text = _SENTENCE.sub(lambda line: line[0] if line[1] == name else "", text)
    return _CHECKSUM.sub("", text)
