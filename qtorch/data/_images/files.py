"""Finding the image files below a folder."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from PIL import Image

from qtorch.data._archive import is_hidden

#: How an error offers to leave something out.
OR_IGNORE = "or leave it out with the data's option ignore"
#: Cameras' raw files. Many are TIFFs inside, of which Pillow would read just the thumbnail.
RAW = re.compile(r"\.(3fr|arw|cr[23w]|dng|erf|iiq|kdc|mrw|n(ef|rw)|orf|pef|ra[fw]|rw[2l]|sr[2fw])")
_OTHER_IMAGES = re.compile(
    r"\.(ai|avif|exr|hdr|hei[cf]|hif|jx[lr]|kra|lnk|mpo|psb|svgz?|x3f|xcf"
    r"|czi|dcm|dm[34]|ims|lif|mha|mrc|nd2|nii|nrrd|oi[bfr]|zvi)"  # of microscopes and scanners
)
_SIGNATURES = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8[79]a|RIFF....WEBP|II[*+]\0|MM\0[*+]|BM....\0\0\0\0"
    rb"|....ftyp(avif|hei[cx]|mif1)|\0\0\0\x0c(jP  |JXL )|.{128}DICM",
    re.DOTALL,
)
_CONTAINERS = re.compile(r"\.(7z|avi|bz2|gz|h5|mkv|mov|mp4|np[yz]|pdf|rar|tar|tgz|webm|xz|zip)")
# What Synology, QNAP, Windows, Linux and macOS leave behind, besides hidden files.
_LITTER = re.compile(
    r"@eadir|@recycle|@recently-snapshot|#recycle|#snapshot|\$recycle\.bin|recycler"
    r"|system volume information|(eh)?thumbs\.db|desktop\.ini|lost\+found|__pycache__|icon\r"
)
_THUMBNAILS = re.compile(r"_*thumb(nail)?s?", re.IGNORECASE)
# Links to links to one folder could multiply it without end.
_MAX_VISITS = 100


@dataclass
class Folder:
    """A folder without its litter and its side files, such as labels.txt."""

    path: Path
    #: The images that lie directly in it.
    loose: list[Path] = field(default_factory=list)
    #: The subfolders with images at any depth.
    folders: list["Folder"] = field(default_factory=list)
    #: The subfolders with nothing, or with only what may hold images, such as archives or videos.
    empty: list[Path] = field(default_factory=list)
    has_side_files: bool = False
    has_containers: bool = False

    @property
    def name(self) -> str:
        return self.path.name

    def images(self) -> list[Path]:
        """The images at any depth."""
        return sorted([*self.loose, *(file for each in self.folders for file in each.images())])


def image_files(folder: Path) -> list[Path]:
    """The files below a folder that are or may be images."""
    return scan(folder).images()


def is_thumbnails(folder: Folder) -> bool:
    return bool(_THUMBNAILS.fullmatch(folder.name))


def scan(root: Path, ignore: Sequence[str] = (), omit: Sequence[Path] = ()) -> Folder:
    """The tree below ``root``, but for the paths in ``omit`` and those that match a pattern."""
    visits: Counter[Path] = Counter()

    def visit(path: Path, above: tuple[Path, ...]) -> Folder:
        visits[above[-1]] += 1
        if visits[above[-1]] > _MAX_VISITS:
            raise ValueError(f"links lead to {above[-1]} over {_MAX_VISITS} times: remove them")
        folder = Folder(path)
        with os.scandir(path) as listing:
            entries = sorted((path / entry.name, entry) for entry in listing)
        for child, entry in entries:
            is_ignored = any(Path(str(child).lower()).match(each.lower()) for each in ignore)
            if is_ignored or child in omit or _is_litter(child):
                continue
            if entry.is_symlink() and not child.exists():
                raise FileNotFoundError(
                    f"{child} is a broken link, to {child.readlink()}: mend it, {OR_IGNORE}"
                )
            if entry.is_dir():
                real = child.resolve()
                if not any(place.is_relative_to(real) for place in above):  # or it is a loop
                    _add_folder(folder, visit(child, (*above, real)))
            elif entry.is_file():  # a pipe would never end
                _add_file(folder, child)
        folder.folders = [each for each in folder.folders if not _repeats(each, folder)]
        return folder

    return visit(root, (root.resolve(),))


def _is_litter(path: Path) -> bool:
    name = path.name.lower()
    if name.endswith(".icloud"):  # it is hidden, and stands for a file that is not downloaded
        return not _has_image_suffix(name.removesuffix(".icloud"))
    return bool(_LITTER.fullmatch(name)) or is_hidden(Path(path.name))


def _add_folder(parent: Folder, child: Folder) -> None:
    if child.loose or child.folders:
        parent.folders.append(child)
    elif child.has_containers or not child.has_side_files:
        parent.empty.append(child.path)
    parent.has_side_files |= child.has_side_files
    parent.has_containers |= child.has_containers


def _add_file(folder: Folder, file: Path) -> None:
    if _has_image_suffix(file.name.lower().removesuffix(".icloud")) or _may_be_image(file):
        folder.loose.append(file)
    elif _CONTAINERS.fullmatch(file.suffix.lower()):
        folder.has_containers = True
    else:
        folder.has_side_files = True


def _may_be_image(file: Path) -> bool:
    """Whether it starts as an image does, or has no suffix and is no text."""
    with file.open("rb") as stream:
        start = stream.read(256)
    is_text = b"\0" not in start or start.startswith((b"\xff\xfe", b"\xfe\xff"))
    return bool(_SIGNATURES.match(start)) or not (file.suffix or is_text)


def _repeats(child: Folder, parent: Folder) -> bool:
    """Whether it holds the thumbnails of the images or of the folders beside it."""
    if not is_thumbnails(child):
        return False
    beside = {each.name for each in parent.folders}
    return bool(parent.loose) or (not child.loose and {f.name for f in child.folders} <= beside)


def _has_image_suffix(name: str) -> bool:
    return _is_image_suffix(name[name.rfind(".") :])


@cache
def _is_image_suffix(suffix: str) -> bool:
    kind = Image.registered_extensions().get(suffix)
    if kind in Image.OPEN:
        return kind not in ("BUFR", "GRIB", "HDF5", "MPEG")
    return bool(RAW.fullmatch(suffix) or _OTHER_IMAGES.fullmatch(suffix))
