"""Ctrl-C at a chosen moment, without depending on a clock."""

import sys
from collections import Counter

import qtorch

PACKAGE = qtorch.__path__[0]


def _traced(call, on_line):
    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        if event == "line":
            on_line((frame.f_code.co_filename, frame.f_lineno))
        return trace

    previous = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    finally:
        sys.settrace(previous)


def moments(call, visits=2):
    """The lines of qtorch that ``call()`` runs, as (place, visit), up to ``visits`` of each."""
    counts = Counter()
    _traced(call, lambda place: counts.update([place]))
    return [
        (place, visit) for place, count in counts.items() for visit in range(min(count, visits))
    ]


def interrupt(call, moment):
    """Run ``call()``, and raise KeyboardInterrupt at that moment. False if it never came."""
    place, visit = moment
    seen = 0

    def on_line(here):
        nonlocal seen
        seen += here == place
        if here == place and seen > visit:
            raise KeyboardInterrupt  # which also ends the tracing

    try:
        _traced(call, on_line)
    except KeyboardInterrupt:
        return True
    assert seen <= visit, f"the interrupt at {place} was swallowed"
    return False
