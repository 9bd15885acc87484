"""The public names and their signatures. ``python -m tests.public.surface`` stores new ones."""

import importlib
import inspect
import json
from pathlib import Path
from types import ModuleType

from qtorch._core.layer import QuaternionLayer
from qtorch.cli._parser import build_parser

STORED = Path(__file__).with_name("signatures.json")
# These override nn.Module's methods only to see their calls.
_PLUMBING = QuaternionLayer.__mro__
PACKAGES = [
    "",
    "autograd",
    "calculus",
    "cli",
    "data",
    "filters",
    "forecast",
    "interop",
    "lightning",
    "linalg",
    "metrics",
    "models",
    "nn",
    "nn.equivariant",
    "nn.functional",
    "nn.init",
    "nn.utils",
    "optim",
]


def public_names():
    for package in PACKAGES:
        module = importlib.import_module(f"qtorch.{package}".rstrip("."))
        for name in module.__all__:
            if not isinstance(getattr(module, name), ModuleType):
                yield f"{package}.{name}".lstrip("."), getattr(module, name)


def parameters(function):
    """Each as it is written, without annotations, and with a * before keyword-only ones."""
    written = []
    for p in inspect.signature(function).parameters.values():
        prefix = {p.KEYWORD_ONLY: "* ", p.VAR_POSITIONAL: "*", p.VAR_KEYWORD: "**"}.get(p.kind, "")
        default = getattr(p.default, "__name__", None) or repr(p.default)
        written.append(prefix + p.name + ("" if p.default is p.empty else f"={default}"))
    return written


def signatures():
    found = {}
    for name, value in public_names():
        found[name] = [] if _is_exception(value) else parameters(value)
        for owner in getattr(value, "__mro__", ()):
            if owner.__module__.startswith("qtorch") and owner not in _PLUMBING:
                for member in vars(owner):
                    if not member.startswith("_") and inspect.isroutine(
                        m := getattr(value, member)
                    ):
                        found[f"{name}.{member}"] = parameters(getattr(m, "func", m))  # if cached
    commands = build_parser()._subparsers._group_actions[0].choices
    for name, command in commands.items():
        flags = [(action.option_strings or [action.dest], action) for action in command._actions]
        found[f"qtorch {name}"] = [f"* {names[-1]}={action.default}" for names, action in flags]
    return found


def breaks(old, new):
    """Why a call that fitted the ``old`` parameters might not fit the ``new``."""

    def name(parameter):
        return parameter.removeprefix("* ").partition("=")[0]

    present, problems = {name(p): p.removeprefix("* ") for p in new}, []
    for place, parameter in enumerate(old):
        key = name(parameter)
        if key not in present:
            problems.append(f"{key} is gone")
        elif not parameter.startswith("*") and new[place : place + 1] != [present[key]]:
            problems.append(f"{key} has moved")
        elif "=" in parameter and present[key] != parameter.removeprefix("* "):
            problems.append(f"{key} has another default")
    added = present.keys() - map(name, old)
    return problems + [f"{k} is required" for k in added if "=" not in present[k] and k[0] != "*"]


#: Defaults that were changed on purpose, each with an upgrade step in the changelog.
NEW_DEFAULTS = {
    "filters.QLMS": ["step", "eps"],
    "filters.QRLS": ["regularization"],
    "filters.QAffineProjection": ["eps"],
    "interop.to_quaternion": ["weights"],
    "autograd.check_ghr": ["eps", "atol"],
    "qtorch demo": ["--out"],
    "qtorch forecast": ["--out"],
}


def all_breaks(stored, current):
    found = {n: breaks(old, current[n]) if n in current else ["gone"] for n, old in stored.items()}
    for name in NEW_DEFAULTS.keys() & found.keys():
        meant = [f"{key} has another default" for key in NEW_DEFAULTS[name]]
        found[name] = [problem for problem in found[name] if problem not in meant]
    return {name: problems for name, problems in found.items() if problems}


def _is_exception(value):
    return isinstance(value, type) and issubclass(value, Exception)


if __name__ == "__main__":
    current = signatures()
    if STORED.exists() and (broken := all_breaks(json.loads(STORED.read_text()), current)):
        raise SystemExit(f"These would break users' programs: {broken}")
    lines = [f"{json.dumps(name)}: {json.dumps(current[name])}" for name in sorted(current)]
    STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
