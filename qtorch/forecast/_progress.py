"""Progress bars, on the standard error."""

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
    """A bar that goes when the stage ends. With no ``total``, only the stage's name is shown."""
    if not shown:
        yield unreported
        return
    form = _COUNTED if total else "{desc}"
    with tqdm(desc=name, total=total, leave=False, bar_format=form, miniters=0) as bar:
        yield bar.update
