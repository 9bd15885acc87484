"""Rotation averaging: the orientations that best agree with a pose graph's measured turns."""

from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

import qtorch
from qtorch.optim import sum_of_squares


class PoseGraph(NamedTuple):
    #: The file's own estimate of each orientation.
    start: Tensor
    #: For each measurement, its two poses, and the turn from the first to the second.
    first: Tensor
    second: Tensor
    turns: Tensor

    def loss(self, q: Tensor) -> Tensor:
        """Σ sin²(θ/2) over the measurements' errors θ, for unit quaternions."""
        expected = qtorch.mul(q.index_select(0, self.first), self.turns)
        errors = qtorch.mul(qtorch.conj(expected), q.index_select(0, self.second))
        return sum_of_squares(errors[:, 1:])


def read_g2o(path: Path, device: torch.device) -> PoseGraph:
    """The rotations of a g2o file of 3-D poses, which stores them as x, y, z, w."""
    lines = [line.split() for line in path.read_text(encoding="utf-8-sig").splitlines()]
    poses = [line for line in lines if line[:1] == ["VERTEX_SE3:QUAT"]]
    edges = [line for line in lines if line[:1] == ["EDGE_SE3:QUAT"]]
    if not (poses and edges):
        raise ValueError(f"{path} needs VERTEX_SE3:QUAT and EDGE_SE3:QUAT lines")
    places = {line[1]: place for place, line in enumerate(poses)}

    def rotations(rows: list[list[str]], at: int) -> Tensor:
        values = [[float(cell) for cell in row[at : at + 4]] for row in rows]
        stored = torch.tensor(values, dtype=torch.float64, device=device)
        return qtorch.normalize(stored.roll(1, -1))

    first, second = (torch.tensor([places[row[n]] for row in edges], device=device) for n in (1, 2))
    return PoseGraph(rotations(poses, 5), first, second, rotations(edges, 6))
