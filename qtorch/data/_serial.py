"""What serial devices print around their numbers: ``$NAME,1,2*6B``, ``x:1 y:2`` and ``(1, 2)``."""

import re
from collections import Counter

_SENTENCE = re.compile(r"^[^$\n]*\$(\w+),.*\*[0-9A-Fa-f]{2,4}[ \r]*$", re.MULTILINE)
_CHECKSUM = re.compile(r"\*[0-9A-Fa-f]{2,4}(?=[ \r]*$)", re.MULTILINE)
_KEY = re.compile(r"([A-Za-z]\w*) ?[:=]\s*(?=[-+.\d]|nan|inf|ovf|[,;]|$)")
_TUPLE = re.compile(r"\s*[(\[]([^][()]*,[^][()]*)[)\]],?\s*")
_SAMPLE = 50


def without_checksums(text: str, name: str | None) -> str:
    """The text with only the NMEA sentences of this name, and their checksums cut off unchecked."""
    names = Counter(_SENTENCE.findall(text)) if "$" in text and "*" in text else Counter()
    if not names:
        return text
    name = name and name.removeprefix("$")
    if name is None:
        (name, most), *others = names.most_common()
        # A rare kind of sentence is a device's greeting, or its answer to a command.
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


def strip_decorations(lines: list[str]) -> str:
    """Drop the brackets or the keys that most lines have, in place. Returns the keys' header."""
    filled = list(filter(None, lines[:: max(len(lines) // _SAMPLE, 1) | 1]))
    sample = filled[len(filled) // 2 :]
    if 2 * sum(_TUPLE.fullmatch(line) is not None for line in sample) > len(sample):
        lines[:] = [match[1] if (match := _TUPLE.fullmatch(line)) else line for line in lines]
        return ""
    found = Counter(tuple(_KEY.findall(line)) for line in sample).most_common(1)
    if not found or len(keys := found[0][0]) < 3 or 4 * found[0][1] < 3 * len(sample):
        return ""
    example = next(line for line in sample if tuple(_KEY.findall(line)) == keys)
    if any(re.search("[A-Za-z]{2}|\\d[,;\\s]+[-+\\d]", part) for part in _KEY.split(example)[::2]):
        return ""  # it has other cells too, and may be a table's last lines of settings
    for index, line in enumerate(lines):
        present = tuple(_KEY.findall(line))
        # A line with other keys keeps them, so that its values cannot land in the wrong columns.
        lines[index] = _KEY.sub("", line) if present == keys[: len(present)] else line
    return re.sub(f"{_KEY.pattern}[-+.\\deE]*", r"\1", example)
