"""What the two halves of the main job share: watching the kernels, and giving a verdict."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from importlib import import_module

from qtorch._kernels import recording, trust


@contextmanager
def watching_kernels(small: bool) -> Iterator[tuple[Counter[str], dict[str, str]]]:
    """The kernels that run, and those that fail. If ``small``, Triton's interpreter runs them."""
    stand_in = import_module("tests.stand_in_gpu").as_on_a_gpu() if small else nullcontext()
    with stand_in, recording() as ran:
        yield ran, trust.FAULTS


def conclude(result: str, checks: Mapping[str, bool], faults: Mapping[str, str]) -> int:
    """Print the lines for the report, and give the exit status. A check is named by its failure."""
    failures = [failure for failure, passed in checks.items() if not passed]
    failures += [f"The kernel for {name} {fault}" for name, fault in faults.items()]
    print(f"\nRESULT {result}", *(f"FAILED {failure}" for failure in failures), sep="\n")
    return int(bool(failures))
