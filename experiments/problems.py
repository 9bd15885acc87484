"""Hard small minimisation problems: NIST's nonlinear regressions, and classic test functions."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch.optim import sum_of_squares

_NIST_HINT = (
    "NIST's StRD nonlinear regression files (*.dat) are at "
    "https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml"
)

_MEYER = "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
_FUNCTIONS = {"exp": torch.exp, "cos": torch.cos, "sin": torch.sin, "arctan": torch.atan}


class Problem(NamedTuple):
    name: str
    loss: Callable[[Tensor], Tensor]
    start: Tensor
    minimum: float

    def is_solved_by(self, value: float) -> bool:
        """Within 1e-6 of the known minimum, relatively, or below 1e-20 where that is zero."""
        return abs(value - self.minimum) <= (1e-6 * self.minimum or 1e-20)


def nist_problems(folder: Path) -> list[Problem]:
    """Both starts of every file in a folder. The loss is the residual sum of squares."""
    paths = sorted(folder.glob("*.dat"))
    if not paths:
        raise FileNotFoundError(f"{folder} holds no .dat files. {_NIST_HINT}")
    return [problem for path in paths for problem in _read_nist(path)]


def _read_nist(path: Path) -> list[Problem]:
    text = path.read_text()
    starts = _table(re.findall(r"b\d+ *= +(\S+) +(\S+) +\S+ +\S+ *$", text, re.MULTILINE))
    minimum = float(re.findall(r"Residual Sum of Squares: +(\S+)", text)[0])
    data = _table([line.split() for line in text.split("Data:")[-1].strip().splitlines()[1:]])
    response, formula = re.findall(
        r"^ +(log\[y\]|y) += +(.*?)\+ +e\s*$", text, re.DOTALL | re.MULTILINE
    )[0]
    formula = " ".join(formula.replace("[", "(").replace("]", ")").split())
    if not re.fullmatch(r"(exp|cos|sin|arctan|pi|[bx]\d*|[-+*/().\d ])+", formula):
        raise ValueError(f"{path}: the model is not plain arithmetic: {formula}")
    model = compile(formula, path.name, "eval")
    y = data[:, 0] if response == "y" else data[:, 0].log()
    names = {"pi": math.pi, "x": data[:, 1], "x1": data[:, 1], "x2": data[:, -1], **_FUNCTIONS}

    def loss(b: Tensor) -> Tensor:
        values = {f"b{index}": value for index, value in enumerate(b.unbind(), 1)}
        fitted: Tensor = eval(model, {"__builtins__": {}}, names | values)
        return sum_of_squares(fitted - y)

    return [Problem(f"{path.stem}/{n + 1}", loss, starts[:, n], minimum) for n in (0, 1)]


def _table(rows: list[list[str]]) -> Tensor:
    return torch.tensor([[float(cell) for cell in row] for row in rows], dtype=torch.float64)


def classic_problems() -> list[Problem]:
    """Sums of squares from the collection of Moré, Garbow and Hillstrom, at their usual starts."""
    counts = torch.arange(1, 17, dtype=torch.float64)
    tenths, powers = counts[:10] / 10, counts[:3]
    beale = counts.new_tensor([1.5, 2.25, 2.625])
    meyer = counts.new_tensor([float(value) for value in _MEYER.split()])

    def problem(
        name: str, residuals: Callable[..., list[Tensor]], start: list[float], minimum: float = 0
    ) -> Problem:
        def loss(b: Tensor) -> Tensor:
            return sum_of_squares(torch.cat([r.reshape(-1) for r in residuals(*b.unbind())]))

        return Problem(name, loss, counts.new_tensor(start), minimum)

    def box(a: Tensor, b: Tensor, c: Tensor) -> list[Tensor]:
        return [
            (-tenths * a).exp() - (-tenths * b).exp() - c * ((-tenths).exp() - (-10 * tenths).exp())
        ]

    def wood(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> list[Tensor]:
        valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
        return [*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5]

    def singular(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> list[Tensor]:
        return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]

    return [
        problem("Rosenbrock", lambda a, b: [10 * (b - a * a), 1 - a], [-1.2, 1]),
        problem(
            "Powell badly scaled",
            lambda a, b: [1e4 * a * b - 1, (-a).exp() + (-b).exp() - 1.0001],
            [0, 1],
        ),
        problem("Brown badly scaled", lambda a, b: [a - 1e6, b - 2e-6, a * b - 2], [1, 1]),
        problem("Beale", lambda a, b: [beale - a * (1 - b**powers)], [1, 1]),
        problem("Box", box, [0, 10, 20]),
        problem("Powell singular", singular, [3, -1, 0, 1]),
        problem("Wood", wood, [-3, -1, -3, -1]),
        *(
            problem(
                f"Meyer ×{scale}",
                lambda a, b, c: [a * (b / (45 + 5 * counts + c)).exp() - meyer],
                [0.02 * scale, 4000 * scale, 250 * scale],
                87.945855171,
            )
            for scale in (1, 100)
        ),
    ]
