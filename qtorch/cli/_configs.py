"""The configs that come with the package, by name."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
#: A wheel has them inside the package, and a checkout beside it.
FOLDER = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_FLAGS = ("--config", "-c")


def names() -> list[str]:
    return sorted(file.stem for file in FOLDER.glob("*.yaml"))


def with_paths(arguments: list[str]) -> list[str]:
    """The command line with each config's name replaced by its path."""
    found: list[str] = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        flag, equals, value = argument.partition("=")
        if previous in _FLAGS:
            found.append(_path(argument))
        else:
            found.append(f"{flag}={_path(value)}" if equals and flag in _FLAGS else argument)
    return found


def _path(value: str) -> str:
    # Lightning also takes a config's text, a pipe, or "-" for the standard input.
    if value == "-" or ":" in value or (Path(value).exists() and not Path(value).is_dir()):
        return value
    if (name := value.removesuffix(".yaml")) in names():
        return str(FOLDER / f"{name}.yaml")
    if Path(value).expanduser().is_file():
        return value
    if (saved := Path(value, "config.yaml").expanduser()).is_file():  # a run's folder
        return str(saved)
    raise FileNotFoundError(
        f"--config {value} is no file, and none of the package's configs: {', '.join(names())}"
    )
