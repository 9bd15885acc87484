"""Which files a command may replace, and replacing them all at once or not at all."""

import itertools
import os
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from filelock import FileLock

from qtorch._core.provenance import (
    HIDDEN,
    Record,
    Source,
    add_record,
    can_hold_record,
    digest_of,
    read_record,
)

LOCK, SCRATCH = ".qtorch.lock", ".qtorch.tmp"

#: What tidies each write in progress. The ``qtorch`` script calls them before a signal ends it.
UNFINISHED: list[Callable[[], None]] = []


@dataclass(frozen=True)
class Outputs:
    """The files that a run on ``source`` may write in ``folder``."""

    folder: Path
    names: Sequence[str]
    source: Source
    #: The digests of files without a record that are known to come from this input.
    vouched: Mapping[str, str] = field(default_factory=dict)

    def check(self) -> None:
        """Refuse to replace any file but those that a run on this input wrote, as it wrote them."""
        if self._nearest_folder() == self.folder:
            with self._locked():
                self._check_files()
        elif ".." in self.folder.parts:  # new/.. may hold files, though new is not yet made
            replace(self, folder=self.folder.resolve()).check()

    def is_taken(self) -> bool:
        """Whether the folder holds results of this input."""
        # A run may be writing there, or have been killed there.
        with self._locked() if (self.folder / SCRATCH).exists() else nullcontext():
            return any(self.source.made(record, self.folder) for record in self._records())

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A scratch folder, whose files replace the earlier ones only if all goes well.

        A named file that is not written is removed, so that no stale result remains. Other runs
        wait meanwhile, so the block should only write.
        """
        self._nearest_folder()
        scratch = self.folder / SCRATCH
        with self._locked():
            self._check_files()
            try:
                (new := scratch / "new").mkdir(parents=True)
                yield new
                self._check_files()  # writing can take a minute
                self._sign(new)
                # All the old files leave before any new one comes, so that no kill can mix them.
                (scratch / "old").mkdir()
                for name in sorted({*self.names, *self._holders}, key=can_hold_record):
                    with suppress(FileNotFoundError):
                        (self.folder / name).replace(scratch / "old" / name)
                new.replace(scratch / "ready")
                _settle(self.folder)
            except OSError as error:
                if error.errno is None:  # a refusal of ours
                    raise
                place = f" ({Path(error.filename).name})" if error.filename else ""
                failure = type(error)(
                    f"the results cannot be written to {self.folder}: {error.strerror}{place}. "
                    "Make room, close any program that has them open, or choose another folder"
                )
                failure.errno = error.errno
                raise failure from error

    @property
    def _holders(self) -> list[str]:
        """Each holds the whole record, so that a user may delete or move the others."""
        return [*filter(can_hold_record, self.names)] or [HIDDEN]

    def _records(self) -> list[Record]:
        return [*filter(None, (read_record(self.folder / name) for name in self._holders))]

    def _sign(self, new: Path) -> None:
        record = self.source.record(sorted(new.iterdir()), self.folder)
        for name in self._holders:
            if name in (*record.files, HIDDEN):
                add_record(new / name, record)

    def _check_files(self) -> None:
        records = self._records()
        files = [self.folder / name for name in self.names if os.path.lexists(self.folder / name)]
        for file in sorted(files, key=self.source.is_at, reverse=True):
            if obstacle := self._obstacle(file, records):
                kind = IsADirectoryError if file.is_dir() else FileExistsError
                raise kind(
                    f"{file} {obstacle}, so it is not replaced: "
                    "write to another folder (--out), or move it away"
                )

    def _obstacle(self, file: Path, records: Sequence[Record]) -> str | None:
        if self.source.is_at(file):
            return "is the input"
        if file.is_symlink() or not file.is_file():
            return "is a folder" if file.is_dir() else "is a link or a device"
        listing = [record for record in records if file.name in record.files]
        digests = [r.files[file.name] for r in listing if self.source.made(r, self.folder)]
        if listing and not digests:
            other = listing[0].input and os.path.normpath(self.folder / listing[0].input)
            return "comes from another input" + (f", {other}" if other else "")
        if not digests and file.name not in self.vouched:
            return "is not known to come from a run on this input"
        if digest_of(file) not in (*digests, self.vouched.get(file.name)):
            return "has changed since qtorch wrote it"
        return None

    def _nearest_folder(self) -> Path:
        """The folder, or the nearest above it that exists, which must be writable."""
        existing = next(filter(os.path.lexists, (self.folder, *self.folder.absolute().parents)))
        if not existing.is_dir():
            kind = "a file" if existing.exists() else "a broken link"
            raise NotADirectoryError(f"the results need a folder, but {existing} is {kind}")
        if not os.access(existing, os.W_OK | os.X_OK):
            raise PermissionError(f"the folder {existing} cannot be written to: choose another")
        return existing

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Keep other runs out of the folder, and first mend what a killed one left there."""
        folders = (self.folder, *self.folder.absolute().parents)
        tidy = partial(_tidy, self.folder, [*itertools.filterfalse(os.path.lexists, folders)])
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / LOCK):
            try:
                UNFINISHED.append(tidy)
                _settle(self.folder)
                yield
            finally:
                tidy()
                UNFINISHED.remove(tidy)


def _settle(folder: Path) -> None:
    """Move in the new files if they are ready, or else bring back the old. It can be repeated."""
    scratch = folder / SCRATCH
    if not scratch.is_dir() or scratch.is_symlink():
        return
    if (ready := scratch / "ready").is_dir():
        shutil.rmtree(scratch / "old", ignore_errors=True)
    files = (ready if ready.is_dir() else scratch / "old").glob("*")
    for file in sorted(files, key=lambda file: not can_hold_record(file.name)):
        if not os.path.lexists(folder / file.name):
            file.replace(folder / file.name)
    shutil.rmtree(scratch, ignore_errors=True)


def _tidy(folder: Path, created: Sequence[Path]) -> None:
    with suppress(OSError):  # the next run tries again
        _settle(folder)
    with suppress(OSError):
        (folder / LOCK).unlink(missing_ok=True)
        for each in created:
            each.rmdir()  # which fails if it holds results


def save_tensors(value: Any, file: Path) -> None:
    """``torch.save``, which by itself reports a full disk as a RuntimeError about an offset."""
    with file.open("wb") as stream:
        try:
            torch.save(value, stream)
        except RuntimeError as error:
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise
