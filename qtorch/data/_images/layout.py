"""Which folders of images are classes, which are splits, and which only wrap others."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from unicodedata import normalize

from qtorch.data._images.files import OR_IGNORE, Folder, is_thumbnails, scan
from qtorch.data._split_names import SPLIT_OF

SPLITS = ("train", "val", "test", "predict")
# "eval" is the test split, or the validation split if there is a test split beside it.
_WORDS = {
    **SPLIT_OF,
    **dict.fromkeys(["eval", "evaluation", "holdout"], "eval"),
    **dict.fromkeys(["pred", "predict", "prediction", "inference"], "predict"),
    **dict.fromkeys(["unlabeled", "unlabelled"], "predict"),
}
_FILLER = "(?:set|data|dataset|image|img)?s?"
_SPLIT_WORD = re.compile(f"({'|'.join(_WORDS)}){_FILLER}")
_NO_CLASS = re.compile(f"unknown|all|{_FILLER}")
_AS_CLASSES = "For classes, set split_folders to {train: .}"
_AS_SPLITS = "For splits, name them, as in {train: FOLDER, test: FOLDER}"


@dataclass
class Layout:
    #: Each class's images in each split that has a folder, or else under "train".
    splits: dict[str, dict[str, list[Path]]] = field(default_factory=dict)
    #: The images that have no class, and can only be predicted.
    unlabelled: list[Path] = field(default_factory=list)
    #: Why a new classifier cannot be trained on them, though a trained one can be scored.
    fault: str | None = None

    def add(self, split: str, name: str, folder: Folder) -> None:
        if split == "predict":
            self.unlabelled += folder.images()
        else:
            self.splits.setdefault(split, {}).setdefault(name, []).extend(folder.images())


def find_layout(
    root: Path,
    named: Mapping[str, str] | None = None,
    ignore: Sequence[str] = (),
    known: Collection[str] = (),
) -> Layout:
    """Sort the images below ``root``.

    Args:
        root: the folder.
        named: each split's folder, whose subfolders are then its classes whatever they hold.
        ignore: patterns for what to leave out.
        known: a checkpoint's classes, which settle what a folder of such a name is.
    """
    layout = Layout()
    if named is not None and any(map(Path.is_dir, root.iterdir())):
        paths = {split: root / named[split] for split in SPLITS if split in named}
        for split, path in paths.items():
            if not path.is_dir():
                raise FileNotFoundError(f"{path} is no folder: correct split_folders, or null it")
            _add(layout, split, _filled(scan(path, ignore, [*paths.values()])))
        return _checked(layout, root)
    top = _unwrapped(_filled(scan(root, ignore)), known)
    if top.loose or _names(top) <= {*known}:
        _add(layout, _lone_split(top.path, root), top)
    elif _has_splits_in_classes(top):
        _add_splits_in_classes(layout, top)
    elif _has_splits(top):
        _add_splits(layout, top, known)
    else:
        _check_classes(top)
        _add(layout, _lone_split(top.path, root), top)
    if len(classes := layout.splits.get("train", {})) == 1:
        (name,) = classes
        if known and name not in known:  # a folder around new images
            return Layout(unlabelled=layout.unlabelled or classes[name])
        layout.fault = layout.fault or (
            f"{top.path} has only one class, {name!r}: give a folder with a folder for each "
            "class, or to predict, the folder that holds the images"
        )
    return _checked(layout, root)


def _filled(folder: Folder) -> Folder:
    if not folder.loose and not folder.folders:
        raise FileNotFoundError(
            f"{folder.path} holds no images. Give a folder with a folder for each class"
        )
    return folder


def _unwrapped(folder: Folder, classes: Collection[str] = ()) -> Folder:
    """The first folder on the way down that holds more than one folder of folders."""
    while not folder.loose and len(folder.folders) == 1:
        (inner,) = folder.folders
        if not inner.folders or _name(inner) in classes:
            break
        folder = inner
    return folder


def _name(folder: Folder) -> str:
    return normalize("NFC", folder.name)  # Macs split off accents


def _names(folder: Folder) -> set[str]:
    return {_name(each) for each in folder.folders}


def _listed(folders: Sequence[Folder]) -> str:
    return ", ".join(repr(each.name) for each in folders[:6]) + ", …" * (len(folders) > 6)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower())


def _split_of(folder: Folder) -> str | None:
    """The split that a name such as Train, seg_train, trainset or test1 stands for."""
    matches = map(_SPLIT_WORD.fullmatch, _words(folder.name))
    splits = {_WORDS[match[1]] for match in matches if match}
    return splits.pop() if len(splits) == 1 else None


def _is_only_a_split(folder: Folder) -> bool:
    """Whether its name says nothing else, as test_set does not and test_tube does."""
    return bool(_SPLIT_WORD.fullmatch("".join(_words(folder.name))))


def _lone_split(path: Path, root: Path) -> str:
    """The split of a folder with none beside it, whose name may be a mere title: test_project."""
    names = [part.lower() for part in path.relative_to(root).parts]
    return next((SPLIT_OF[name] for name in reversed(names) if name in SPLIT_OF), "train")


def _are_splits(folders: Sequence[Folder]) -> bool:
    """Whether most are named as splits, of which one is for training and another is not."""
    splits = [split for split in map(_split_of, folders) if split]
    return {"train"} < {*splits} and 2 * len(splits) >= len(folders)


def _has_splits(top: Folder) -> bool:
    # A class may be called "train" too, but it would hold images and not classes.
    nested = (each for each in top.folders if len(_unwrapped(each).folders) > 1)
    return any(map(_split_of, nested)) or _are_splits(top.folders)


def _has_splits_in_classes(top: Folder) -> bool:
    return not all(map(_split_of, top.folders)) and any(
        _are_splits(each.folders) and all(map(_split_of, each.folders)) for each in top.folders
    )


def _by_split(parent: Folder) -> list[tuple[str, Folder]]:
    """A folder's subfolders with their splits, which all must have."""
    _check_none_loose(parent, "splits'")
    named = [each for each in parent.folders if _split_of(each)]
    if others := [each for each in parent.folders if not _split_of(each)]:
        raise ValueError(
            f"{parent.path} has {_listed(others)} beside what looks like splits, "
            f"{_listed(named) or 'in the folders next to it'}. {_AS_CLASSES}. {_AS_SPLITS}"
        )
    splits = [_split_of(each) or "" for each in named]
    spare = "val" if "test" in splits else "test"
    splits = [spare if split == "eval" else split for split in splits]
    return list(zip(splits, named, strict=True))


def _add_splits(layout: Layout, top: Folder, known: Collection[str]) -> None:
    pairs = _by_split(top)
    training = [_unwrapped(folder, known) for split, folder in pairs if split == "train"]
    classes = {*known}.union(*map(_names, training))
    for split, folder in pairs:
        inner = _unwrapped(folder, classes)
        if not inner.loose and len(inner.folders) == 1 and not _names(inner) <= classes:
            (only,) = inner.folders
            if split == "predict" or _split_of(only) or _NO_CLASS.fullmatch(only.name.lower()):
                inner = only
        if not inner.folders and split in ("train", "val"):
            raise ValueError(
                f"{folder.path} has no folders of classes. If it is a split, sort its images into "
                f"such, {OR_IGNORE}. {_AS_CLASSES}"
            )
        if inner.folders and split in layout.splits:
            raise ValueError(
                f"{top.path} has two folders for one split, among {_listed(top.folders)}. "
                f"{_AS_CLASSES}. {_AS_SPLITS}"
            )
        _check_no_thumbnails(inner)
        _add(layout, split, inner)


def _add_splits_in_classes(layout: Layout, top: Folder) -> None:
    for each in top.folders:
        for split, folder in _by_split(each):
            if len(_unwrapped(folder).folders) > 1:
                raise ValueError(
                    f"{top.path} may hold several data sets, as {folder.path} has folders of its "
                    f"own: give one of them, such as {each.path}. {_AS_CLASSES}"
                )
            layout.add(split, _name(each), folder)
    layout.fault = _empty_class(top)


def _check_classes(top: Folder) -> None:
    """Refuse folders that may as well be something other than classes."""
    _check_no_thumbnails(top)
    for each in top.folders:
        if len(each.folders) > 1 and _names(each) <= _names(top) - {_name(each)}:
            raise ValueError(
                f"{each.path} holds the classes beside it again, as a second copy of the data "
                f"does: give that folder, {OR_IGNORE}. {_AS_CLASSES}"
            )
    insides = {each.name: _unwrapped(each) for each in top.folders}
    # A stray image or two does not make a folder of folders a class.
    nested = {name: each for name, each in insides.items() if len(each.loose) < _fewest(each)}
    owners: dict[str, str] = {}
    for name, inner in nested.items():
        for shared in sorted(_names(inner)):
            other = owners.setdefault(shared, name)
            if other != name and len(inner.folders) + len(nested[other].folders) > 2:
                raise ValueError(
                    f"{top.path}: {other!r} and {name!r} both hold a folder {shared!r}, so they "
                    f"may be classes or splits. {_AS_CLASSES}. {_AS_SPLITS}"
                )
    for name, inner in nested.items() if len(nested) == 1 else ():
        beside = [each for each in top.folders if each.name != name]
        if len(inner.folders) > 1 and 0 < sum(len(f.images()) for f in beside) < _fewest(inner):
            raise ValueError(
                f"{inner.path} may be one class, or hold the classes, as {_listed(beside)} beside "
                f"it has few images. Give that folder itself. {_AS_CLASSES}"
            )
    for each in top.folders if len(top.folders) > 2 else ():
        if _is_only_a_split(each) and _split_of(each) in ("test", "predict"):
            raise ValueError(
                f"{each.path} may be a class, or images to predict. {_AS_CLASSES}. To predict "
                f"them, set it to {{train: ., predict: {each.name}}}"
            )


def _fewest(parent: Folder) -> int:
    """The number of images in its smallest subfolder."""
    return min((len(each.images()) for each in parent.folders), default=0)


def _check_no_thumbnails(parent: Folder) -> None:
    for each in parent.folders:
        if is_thumbnails(each):
            raise ValueError(
                f"{each.path} may be a class or a gallery's thumbnails: name the folder that holds "
                f"the classes in split_folders, as in {{train: .}}, {OR_IGNORE}"
            )
        if not each.loose:
            _check_no_thumbnails(each)


def _check_none_loose(folder: Folder, kind: str) -> None:
    if folder.loose and folder.folders:
        raise ValueError(
            f"{folder.loose[0]} is in none of the {kind} folders: move it into one, {OR_IGNORE}"
        )


def _add(layout: Layout, split: str, folder: Folder) -> None:
    """Take a split's subfolders as its classes."""
    if split == "predict" or not folder.folders:
        layout.add("predict", "", folder)
        return
    _check_none_loose(folder, "classes'")
    places: dict[Path, Folder] = {}
    for each in folder.folders:
        if (other := places.setdefault(each.path.resolve(), each)) is not each:
            raise ValueError(
                f"{other.path} and {each.path} are one folder, and so not two classes: remove the "
                f"link, {OR_IGNORE}"
            )
        layout.add(split, _name(each), each)
    if split == "train":
        layout.fault = _empty_class(folder)


def _empty_class(parent: Folder) -> str | None:
    if not parent.empty:
        return None
    return f"{parent.empty[0]} is a class with no image files: add some, delete it, {OR_IGNORE}"


def _checked(layout: Layout, root: Path) -> Layout:
    for split, classes in layout.splits.items():
        # Names that differ only in case are left to the rule on labels that look alike.
        trained = {name.casefold() for name in layout.splits.get("train", classes)}
        for name in sorted(name for name in classes if name.casefold() not in trained):
            raise ValueError(
                f"{root}: the class {name!r} is in the {split} split ({classes[name][0]}) but not "
                f"in training: add it there, {OR_IGNORE}"
            )
    return layout
