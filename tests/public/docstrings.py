"""What a public docstring must hold, in the Google style that torch uses."""

import doctest
import inspect
import pkgutil
import re

import torch

_TWIN = re.compile(r":(?:class|func):`~?(torch\.[\w.]+)`")


def section(docstring, title):
    """The indented lines under a title, or nothing."""
    found = re.search(rf"^{title}:\n((?: +.*\n|\n)+)", docstring + "\n", re.MULTILINE)
    return found[1] if found else ""


def arguments(function):
    if isinstance(function, type) and (
        issubclass(function, Exception) or function.__init__ is torch.nn.Module.__init__
    ):
        return set()
    return set(inspect.signature(function).parameters) - {"self", "cls"}


def described(docstring):
    entries = re.findall(r"^ {4}([\w*]+(?:, [\w*]+)*): \S", section(docstring, "Args"), re.M)
    return {name.lstrip("*") for entry in entries for name in entry.split(", ")}


def shared_with_twin(docstring):
    """The arguments of the first torch name that is cited, as it declares or documents them."""
    if not (cited := _TWIN.search(docstring)):
        return set()
    twin = pkgutil.resolve_name(cited[1])
    names = set(re.findall(r"^ +(\w+)(?: \(.*\))?:", section(inspect.getdoc(twin), "Args"), re.M))
    if isinstance(twin, type):
        return names.union(*(arguments(base.__init__) for base in twin.__mro__[:-2]))
    if inspect.isbuiltin(twin):  # whose docstring begins with its signature
        return names | set(re.findall(r"\w+", twin.__doc__.strip().partition("\n")[0]))
    return names | arguments(twin)


def argument_faults(function):
    docstring = inspect.cleandoc(function.__doc__ or "")
    if not docstring:
        return ["has no docstring"]
    taken, listed = arguments(function), described(docstring)
    found = [f"does not describe {a}" for a in sorted(taken - listed - shared_with_twin(docstring))]
    parameters = inspect.signature(function).parameters.values() if taken else ()
    if not any(p.kind is p.VAR_KEYWORD for p in parameters):
        found += [f"describes {a}, which it does not take" for a in sorted(listed - taken)]
    return found


def has_shapes(value):
    if isinstance(value, type):
        return issubclass(value, torch.nn.Module)
    return bool(re.search(r"\bTensor\b", str(inspect.signature(value))))


def faults(name, value):
    """All that the docstring of a public class or function lacks."""
    docstring, found = inspect.cleandoc(value.__doc__ or ""), argument_faults(value)
    if has_shapes(value) and not section(docstring, "Shape"):
        found.append("has no Shape section")
    steps = doctest.DocTestParser().get_examples(section(docstring, "Example"))
    if not any(re.search(rf"\b{name.rpartition('.')[2]}\b", step.source) for step in steps):
        found.append("has no Example section that uses it")
    elif not any(step.want for step in steps):
        found.append("has an example that shows no result")
    if any(step.options.get(doctest.SKIP) for step in steps):
        found.append("has an example that is skipped")
    return found


def own_methods(value):
    """A class's public methods and properties, except overrides of another library's."""
    owners = getattr(value, "__mro__", ())
    ours = [owner for owner in owners if owner.__module__.startswith("qtorch")]
    foreign = {name for owner in owners if owner not in ours for name in vars(owner)}
    for name in sorted({name for owner in ours for name in vars(owner)} - foreign):
        member = getattr(value, name)
        if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
            yield name, getattr(member, "fget", None) or getattr(member, "func", member)
