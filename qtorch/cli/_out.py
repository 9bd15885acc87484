"""The ``--out`` folder."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def all_or_nothing(out: Path, names: Sequence[str]) -> Iterator[Path]:
    """A scratch folder whose files of these names replace those in ``out`` only if all goes well.

    One that was not written is removed, so that an earlier run's cannot pass for this one's.
    """
    with tempfile.TemporaryDirectory(prefix=".qtorch-", dir=check_out(out, names)) as scratch:
        yield Path(scratch)
        out.mkdir(parents=True, exist_ok=True)
        for name in names:
            if Path(scratch, name).exists():
                Path(scratch, name).replace(out / name)
            else:
                (out / name).unlink(missing_ok=True)


def check_out(out: Path, names: Sequence[str]) -> Path:
    """Require that these files can be put there. It returns the nearest folder that exists."""
    existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {existing} is a file")
    for name in names:
        if (out / name).is_dir():
            raise IsADirectoryError(f"{out / name} is a folder, so it cannot be replaced")
    return existing
