"""One docstring for a family of layers or functions, such as the 1d, 2d and 3d forms of one."""

from collections.abc import Callable
from inspect import cleandoc
from typing import Any, TypeVar

_Named = TypeVar("_Named", bound=Callable[..., Any])

#: Each field's text in one, two and three dimensions. The last five are for examples.
_BY_DIMENSION = {
    "d": ("1d", "2d", "3d"),
    "map": ("sequence", "image", "volume"),
    "sizes": ("L", "H, W", "D, H, W"),
    "out_sizes": ("L_out", "H_out, W_out", "D_out, H_out, W_out"),
    "axes": ("length", "height and width", "depth, height and width"),
    "sides": ("left, right", "left, right, top, bottom", "left, right, top, bottom, front, back"),
    "twos": ("2", "2, 2", "2, 2, 2"),
    "count": ("2", "4", "8"),
    "origin": ("0", "0, 0", "0, 0, 0"),
    "row": ("3", "1, 3", "1, 1, 3"),
    "first_pair": ("2, 1", "2, 1, 0, 0", "2, 1, 0, 0, 0, 0"),
}


def shared_doc(template: str | None = None, **fields: str) -> Callable[[_Named], _Named]:
    """A decorator that sets ``__doc__`` to ``template``, filled in by :meth:`str.format`.

    The fields are those given, the decorated object's ``name``, a citation of its ``twin`` in
    torch, and those of ``_BY_DIMENSION`` if its name ends in 1d, 2d or 3d. Where a family shares
    only some sections, leave ``template`` out: each member's own docstring is then filled in.
    """

    def document(named: _Named) -> _Named:
        name = named.__name__
        twin = f":func:`torch.nn.functional.{name}`"
        if isinstance(named, type):
            twin = f":class:`torch.nn.{name.removeprefix('Q')}`"
        known = {"name": name, "twin": twin} | {key: text.strip() for key, text in fields.items()}
        if name.endswith(_BY_DIMENSION["d"]):
            known |= {field: texts[int(name[-2]) - 1] for field, texts in _BY_DIMENSION.items()}
        named.__doc__ = cleandoc(template or named.__doc__ or "").format(**known)
        return named

    return document
