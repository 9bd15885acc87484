"""Progress bars that keep moving."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

#: Moves a stage's bar on by this many units of work.
Advance = Callable[[int], object]

_COUNTED = "{desc}: {percentage:3.0f}%|{bar:30}| {elapsed}<{remaining}"


def unreported(_: int) -> None:
    """For work that no bar shows."""


@contextmanager
def stage(name: str, total: int | None, shown: bool) -> Iterator[Advance]:
    """A bar on the standard output. Its clock runs even through work that reports nothing."""
    if not shown:
        yield unreported
        return
    done, form = threading.Event(), _COUNTED if total else "{desc}: {elapsed}"
    with tqdm(
        desc=name, total=total, file=sys.stdout, leave=False, bar_format=form, delay=0.5, miniters=0
    ) as bar:

        def tick() -> None:
            while not done.wait(0.5):
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar.update
        finally:
            done.set()
            clock.join()
