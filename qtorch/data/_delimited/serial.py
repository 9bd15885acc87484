"""What devices print around their numbers: ``$NAME,1,2*6B``, ``x:1 y:2``, JSON and ``(1, 2)``."""

import binascii
import json
import operator
import re
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from typing import Any

from qtorch.data._delimited.lines import MARK
from qtorch.data._options import Reading

#: What is wrong with each damaged line, by its index. None of such a line's cells is used.
Faults = dict[int, str]

_SENTENCE = re.compile(r"(?!# )[^$]*+\$((\w++),[^*]*+)(?:\*([0-9A-Fa-f]{2,4}) *$)?")
# A serial monitor's or terminal's time, brackets around a row, a last semicolon, and a row's name.
_WRAPPINGS = (
    re.compile(r"[\d:.]{8,}+ -> (.*)"),
    re.compile(r"\[([\d:. T/-]{8,}+)\] ++([^ ,]++,.*)"),
    re.compile(r"\s*+[(\[]([^][()]*+)[)\]],?\s*"),
    re.compile(r"([^;]*+);"),
    # In "Mar 1 00:10,1,2", the colon is a time's.
    re.compile(
        r"(?![\w ]*?[ T]\d\d?:\d\d)([^\W\d][\w ]*+): *+((?:[-+.\deE]++, *+){2,}[-+.\deE]++) *"
    ),
)
_KEY = re.compile(r"""(?<![\w"'])["']?([^\W\d]\w*+)["']? *+[:=]""")
_LIST = re.compile(r"[;\t]|,[^,]*+,|\d,? ++[-+]?\d")
_UNIT = re.compile(r"[-+]?\d++(?:[.,]\d++|(?=,? ))((?![eE][-+]?\d)\D++\d?)")
_SAMPLE = 50


def undecorate(lines: list[str], reading: Reading) -> tuple[list[str], Faults]:
    """Leave bare rows, in place. If they had keys, those are returned, and tabs separate cells."""
    faults = _check_sentences(lines, reading.sheet)
    sample = _sample(lines)
    for wrapping in _WRAPPINGS:
        if 2 * sum(wrapping.fullmatch(line) is not None for line in sample) > len(sample):
            found = zip(map(wrapping.fullmatch, lines), lines, strict=True)
            lines[:] = [",".join(match.groups()) if match else line for match, line in found]
            sample = _sample(lines)
    return [] if reading.sep else _tabulate_keys(lines, sample, faults), faults


def _check_sentences(lines: list[str], name: str | None) -> Faults:
    """Leave only the NMEA sentences of this name, without their checksums, and verify those."""
    found = {n: m for n, line in enumerate(lines) if "$" in line and (m := _SENTENCE.match(line))}
    signed = [n for n, match in found.items() if match[3]]
    if not signed:
        return {}
    sound = {n for n in signed if _is_sound(found[n][1], found[n][3])}
    # Where hardly any sum is right, the device computes it in some way of its own.
    sound = sound if 4 * len(sound) > len(signed) else set(signed)
    names = Counter(found[n][2] for n in sorted(sound))
    name = name and name.removeprefix("$")
    if name is None:
        (name, most), *others = names.most_common()
        # A rare kind of sentence is a device's greeting, or its answer to a command.
        if others and others[0][1] > max(most / 100, 1):
            raise ValueError(
                f"it mixes several kinds of sentence: choose one of {list(names)[:60]} with the "
                "sheet option"
            )
    if name not in names:
        raise ValueError(f"there is no sentence {name!r}: choose one of {list(names)[:60]}")
    faults = {}
    for index, match in found.items():
        is_other = match[2] != name and match[2] in names
        lines[index] = "" if is_other else lines[index][: match.end(1)]
        if not is_other and index not in sound:
            faults[index] = f"the sentence's checksum is {'wrong' if match[3] else 'missing'}"
    return faults


def _is_sound(body: str, checksum: str) -> bool:
    data = body.encode(errors="replace")
    computed = reduce(operator.xor, data) if len(checksum) == 2 else binascii.crc_hqx(data, 0)
    return computed == int(checksum, 16)


def _tabulate_keys(lines: list[str], examples: list[str], faults: Faults) -> list[str]:
    sample = list(map(_pairs, examples))
    found = Counter(tuple(pairs) for pairs in sample).most_common(1)
    if not found or len(keys := found[0][0]) < 3 or 2 * found[0][1] <= len(sample):
        return []
    example = next(pairs for pairs in sample if tuple(pairs) == keys)
    units = {key: m[1] if (m := _UNIT.fullmatch(example[key])) else "" for key in keys}
    has_begun = False  # a capture may start in the middle of a line
    for index, line in enumerate(lines):
        pairs = _pairs(line)
        known = sum(key in units for key in pairs if key[0])
        is_foreign = any(key not in units for key in pairs if key[1] or not key[0])
        if 2 * known >= len(keys) and not is_foreign:
            lines[index] = "\t".join([pairs.get(key, "").removesuffix(units[key]) for key in keys])
            has_begun = True
        elif has_begun and (known or (not pairs and line.lstrip().startswith("{"))):
            lines[index], faults[index] = "", "the line's keys are not those of the others"
        elif pairs:
            lines[index] = ""
    return [name for name, _ in keys]


def _pairs(line: str) -> dict[tuple[str, int], str]:
    """A line's values, by their keys and by how often each key came before.

    What stands before the first key, such as a time, has the key "".
    """
    if line.lstrip().startswith('{"'):
        try:
            pairs = list(_leaves(json.loads(line.rstrip(", "), parse_float=str), ""))
        except (ValueError, RecursionError):
            return {}
    else:
        parts = [part.strip(" \t,;|{}'\"") for part in _KEY.split(line)]
        has_cells = len(parts[0].split()) > 2 or re.search("[,;\t|]", parts[0])
        if len(parts) < 3 or has_cells or MARK.match(line) or any(map(_LIST.search, parts[2::2])):
            return {}
        pairs = [pair for pair in zip(["", *parts[1::2]], parts[::2], strict=True) if pair[1]]
    times: dict[str, int] = {}
    values = {}
    for key, value in pairs:
        times[key] = times.get(key, -1) + 1
        values[key, times[key]] = value
    return values


def _leaves(value: Any, name: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from _leaves(inner, f"{name[-100:]}.{key}" if name else str(key))
    else:
        text = value if isinstance(value, str) else json.dumps(value)
        yield name, " ".join(text.replace('"', "'").split())


def _sample(lines: list[str]) -> list[str]:
    """Some lines of the later half, which is past any preamble."""
    filled = list(filter(None, lines))
    return filled[len(filled) // 2 :: len(filled) // _SAMPLE | 1]
