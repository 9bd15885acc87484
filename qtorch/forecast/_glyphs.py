"""Users' text in a plot, with no empty box in place of a letter."""

from collections.abc import Iterator
from contextlib import suppress

from matplotlib import rcParams
from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

from qtorch._core.terminal import printable


def drawable(text: str) -> tuple[str, list[str]]:
    r"""The text, and font families that draw it. A letter that no font has is spelt ``\u6e29``."""
    text, families = printable(text), [*rcParams["font.family"]]
    missing = set(text) - _letters(families[0])
    for family in _other_families():
        if not missing:
            break
        if found := missing & _letters(family):
            missing -= found
            families.append(family)
    return "".join(ascii(each)[1:-1] if each in missing else each for each in text), families


def _other_families() -> Iterator[str]:
    regular = {f.name for f in fontManager.ttflist if (f.style, f.weight) == ("normal", 400)}
    # A font of last resort has every letter, as a box.
    return (name for name in sorted(regular) if "lastresort" not in name.lower().replace(" ", ""))


def _letters(family: str) -> set[str]:
    with suppress(OSError, RuntimeError):  # a font that FreeType cannot open
        return {*map(chr, get_font(findfont(FontProperties(family=[family]))).get_charmap())}
    return set()
