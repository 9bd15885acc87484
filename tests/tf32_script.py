"""Prints each way in which switching TF32 leaves a trace, after any two of a user's settings.

It needs a process of its own, and forks for each case: torch's first state cannot be set again.
"""

import itertools
import multiprocessing

import torch

from qtorch._core.tf32_switches import switched, without_tf32

SETTINGS = [
    "None",
    "backends.fp32_precision = 'tf32'",
    "backends.fp32_precision = 'ieee'",
    "backends.cudnn.fp32_precision = 'tf32'",
    "backends.cudnn.conv.fp32_precision = 'ieee'",
    "backends.cudnn.rnn.fp32_precision = 'none'",
    "backends.cuda.matmul.fp32_precision = 'tf32'",
    "backends.mkldnn.set_flags(_fp32_precision='bf16')",
    "backends.cudnn.allow_tf32 = False",
    "backends.cudnn.allow_tf32 = True",
    "backends.cuda.matmul.allow_tf32 = True",
    "set_float32_matmul_precision('medium')",
]
# These reveal what each switch inherits, and what the old ones hold.
LATER = [
    *(f"backends.fp32_precision = '{value}'" for value in ("ieee", "tf32", "none")),
    *(f"backends.cudnn.fp32_precision = '{value}'" for value in ("ieee", "tf32", "none")),
    "backends.mkldnn.set_flags(_fp32_precision='none')",
    "backends.cuda.matmul.fp32_precision = backends.mkldnn.matmul.fp32_precision = 'ieee'",
    "backends.cudnn.conv.fp32_precision = backends.cudnn.rnn.fp32_precision = 'ieee'",
]
OPS = [f"backends.{op}.fp32_precision" for op in ("cuda.matmul", "cudnn.conv", "cudnn.rnn")]
OLD = [
    "backends.cuda.matmul.allow_tf32",
    "backends.cudnn.allow_tf32",
    "get_float32_matmul_precision()",
]
OTHERS = [f"backends.{of}fp32_precision" for of in ("", "cudnn.", "mkldnn.", "mkldnn.matmul.")]
NAMES = {name: getattr(torch, name) for name in dir(torch) if "matmul_precision" in name}
NAMES["backends"] = torch.backends


def read(getters=(*OPS, *OLD, *OTHERS)):
    def value(getter):
        try:
            return eval(getter, NAMES)
        except RuntimeError:
            return "raises"

    return [value(getter) for getter in getters]


def step():
    assert "tf32" not in without_tf32(lambda: read(OPS))


def step_that_reads_the_old_switches():
    working = [getter for getter in OLD if read([getter]) != ["raises"]]
    without_tf32(lambda: [eval(getter, NAMES) for getter in working])


def doctor():
    for allowed, old in ((True, "high"), (False, "highest")):
        with switched(allowed):
            assert [value == "tf32" for value in read(OPS)] == [allowed] * 3
            assert read(OLD) == [allowed, allowed, old]


def history(case):
    settings, action = case
    exec("\n".join(settings), NAMES)
    if action:
        action()
    found = [read()]
    for setting in LATER:
        exec(setting, NAMES)
        found.append(read())
    return found


def main():
    actions = None, step, step_that_reads_the_old_switches, doctor
    with multiprocessing.get_context("fork").Pool(1, maxtasksperchild=1) as pool:
        for settings in itertools.combinations(SETTINGS, 2):
            usual, *others = pool.map(history, [(settings, action) for action in actions], 1)
            # The old cuDNN switch, once set, ends the first state of cuDNN's ops in any program.
            lengths = [None, *[None if "cudnn.allow_tf32" in str(settings) else 1] * 2]
            for action, found, length in zip(actions[1:], others, lengths, strict=True):
                if found[:length] != usual[:length]:
                    print(action.__name__, "after", settings)
    print("done")


if __name__ == "__main__":
    main()
