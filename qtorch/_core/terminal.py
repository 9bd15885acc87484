"""Users' text, as it is safe to print."""

import re

# Controls, which can move the cursor or set a window's title; marks that reverse what follows; and
# the stand-ins for a file name's undecodable bytes.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def printable(text: object) -> str:
    r"""One line, with such characters spelt as Python does: ``\x1b``, ``\n``."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], str(text))
