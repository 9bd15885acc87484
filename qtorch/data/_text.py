"""Plain text, and knowledge graphs as text."""

from pathlib import Path
from typing import NamedTuple
from unicodedata import normalize

import torch
from torch import Tensor

from qtorch.data._archive import read_members
from qtorch.data._download import PublicSet
from qtorch.data._encoding import decode_text
from qtorch.data._limit import Budget
from qtorch.data._source import naming, read_file
from qtorch.data._split_names import SPLIT_OF

TINY_SHAKESPEARE = PublicSet(
    "Tiny Shakespeare",
    "https://raw.githubusercontent.com/karpathy/char-rnn/"
    "6f9487a6fe5b420b7ca9afb0d7c078e37c1d1b4e/data/tinyshakespeare/input.txt",
    "86c4e6aa9db7c042ec79f339dcb96d42b0075e16b8fc2e86bf0ca57e2dc565ed",
    "tinyshakespeare.txt",
)
WN18RR = PublicSet(
    "WN18RR",
    "https://raw.githubusercontent.com/TimDettmers/ConvE/"
    "f3c0eb286025410fa5b4c04696c918264163d0ca/WN18RR.tar.gz",
    "1eb9152f804c140d163462c0d49f65e5a0b30ab5fbb375c5e3353c11a6249060",
    "WN18RR.tar.gz",
)

_HEADERS = ({"head", "relation", "tail"}, {"subject", "predicate", "object"})
# About what a line of a graph takes as Python objects.
_LINE_BYTES = 150


def read_text(path: Path) -> str:
    """A file's text, with every line end as a line feed."""
    with naming(path):
        text = _text_of(content := read_file(path))
        Budget(len(content)).spend(4 * len(text))  # as code points
    return text


def _text_of(content: bytes) -> str:
    return decode_text(content).replace("\r\n", "\n").replace("\r", "\n")


class Graph(NamedTuple):
    #: Indices ``(n, 3)`` of head, relation and tail, for "train", "val" and "test".
    triples: dict[str, Tensor]
    entities: list[str]
    relations: list[str]


def read_graph(path: Path, entities: list[str] | None, relations: list[str] | None) -> Graph:
    """The triples of train.txt, valid.txt and test.txt.

    ``entities`` and ``relations`` are the names in the order of their indices, as a checkpoint has
    them. Without them, the files' own names are sorted.
    """
    rows: dict[str, list[list[str]]] = {}
    with naming(path):
        files, budget = read_members(path, rf"({'|'.join(SPLIT_OF)})\.(txt|tsv)")
        names = {SPLIT_OF[name.partition(".")[0]]: name for name in files}
        if len(names) < len(files):
            raise ValueError(f"two of {list(files)} are for one split: keep one")
        for split, name in names.items():
            with naming(name):
                budget.spend(_LINE_BYTES * max(map(files[name].count, b"\n\r")))
                rows[split] = _triples(normalize("NFC", _text_of(files[name])))
    if "train" not in rows:
        raise FileNotFoundError(
            f"{path} has no train.txt, with a head, a relation and a tail a line"
        )
    every = [row for part in rows.values() for row in part]
    entities = entities or sorted({name for row in every for name in row[::2]})
    relations = relations or sorted({row[1] for row in every})
    entity, relation = ({name: n for n, name in enumerate(s)} for s in (entities, relations))
    try:
        triples = {
            split: [(entity[h], relation[r], entity[t]) for h, r, t in rows.get(split, ())]
            for split in ("train", "val", "test")
        }
    except KeyError as error:
        raise ValueError(f"{path} names {error}, which the checkpoint's graph did not") from None
    tensors = {s: torch.tensor(t, dtype=torch.int64, device="cpu") for s, t in triples.items()}
    return Graph({split: t.view(-1, 3) for split, t in tensors.items()}, entities, relations)


def _triples(text: str) -> list[list[str]]:
    separator, rows = "\t" if "\t" in text else None, []
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            cells = [cell.strip() for cell in line.rstrip().split(separator, 3)]
            if all(cell[:1] == cell[-1:] == '"' for cell in cells):  # as a spreadsheet may save it
                cells = [cell[1:-1].replace('""', '"') for cell in cells]
            if len(cells) != 3 or not all(cells):
                raise ValueError(
                    f"line {number} must hold a head, a relation and a tail, with tabs between "
                    f"them, got {line[:60]!r}"
                )
            rows.append(cells)
    if not rows or {cell.lower() for cell in rows[0]} not in _HEADERS:
        return rows
    if rows[0][1].lower() not in ("relation", "predicate"):
        raise ValueError("the relation must be the middle column")
    return rows[1:]
