"""How reading a recording grows with its length, and what it costs beside pandas."""

import tempfile
import tracemalloc
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from experiments.benchmarks.timing import Row, compare, single
from qtorch.data import read_recording


def run() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        paths, peaks = [Path(folder, f"{rows}.csv") for rows in (36_000, 360_000)], []
        for path in paths:
            np.savetxt(path, np.random.default_rng(0).normal(size=(int(path.stem), 4)), "%.5f", ",")
            tracemalloc.start()
            read_recording(path)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
        work, against = "read_recording, 360,000 rows", "ten files of a tenth"
        tenths = {against: (lambda: [read_recording(paths[0]) for _ in range(10)], None)}
        plain = {"pandas.read_csv": (partial(pd.read_csv, paths[1], header=None), None)}
        yield from compare(work, partial(read_recording, paths[1]), tenths | plain, rounds=3)
        yield single(
            f"{work}, peak memory",
            against,
            10 * peaks[0] / peaks[1],
            None,
            f"ours {peaks[1] / 1e6:.0f} MB",
        )
