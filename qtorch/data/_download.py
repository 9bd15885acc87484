"""Public data sets: where each is published, and its copy in the cache."""

import os
from pathlib import Path
from typing import NamedTuple

from qtorch._core.interrupts import import_whole

#: The environment variable that moves the cache.
CACHE = "QTORCH_DATA"


class PublicSet(NamedTuple):
    title: str
    url: str
    sha256: str
    #: The file's name in the cache.
    file: str


def locate(path: str | Path | None, public: PublicSet) -> Path:
    """The file or folder to read. With no ``path`` that is the cache's copy, downloaded once."""
    if path is None:
        return _download(public)
    found = existing(path)
    return found / public.file if (found / public.file).is_file() else found


def existing(path: str | Path) -> Path:
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"{found}: no such file or folder")
    return found


def _download(public: PublicSet) -> Path:
    pooch = import_whole("pooch")
    folder = Path(os.environ.get(CACHE) or pooch.os_cache("qtorch")).expanduser()
    downloader = pooch.HTTPDownloader(progressbar=True, chunk_size=1 << 16)
    try:
        return Path(
            pooch.retrieve(
                public.url, f"sha256:{public.sha256}", public.file, folder, downloader=downloader
            )
        )
    except (OSError, ValueError) as error:
        raise OSError(
            f"{public.title} could not be downloaded: {_cause(error, folder / public.file)}. "
            f"Save {public.url} as {folder / public.file}, or give your own copy as the data's path"
        ) from None


def _cause(error: Exception, cached: Path) -> str:
    if "does not match the known hash" in str(error):
        cause = "what came does not have the published checksum"
    elif (response := getattr(error, "response", None)) is not None:
        cause = f"the server answered {response.status_code} {response.reason}"
    elif hasattr(error, "request"):
        cause = f"the connection failed ({type(error).__name__})"
    else:
        cause = str(error)
    return cause + ", and the file in the cache has another checksum" * cached.is_file()
