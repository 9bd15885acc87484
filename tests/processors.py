"""Choosing algorithms as another processor would. Every algorithm runs on any of them."""

from qtorch._core.processor import Processor
from qtorch._kernels.plans import forget_plans
from qtorch._ops import costs

PROCESSORS = {
    "Arm": Processor(),  # leaves every real product to torch
    "Zen 3": Processor(avx2=True, amd=True),
    "Zen 5": Processor(avx2=True, avx512=True, amd=True, bfloat16=True),
    "Ice Lake": Processor(avx2=True, avx512=True),
    "Sapphire Rapids": Processor(avx2=True, avx512=True, bfloat16=True, amx=True),
}


def choose_as(name, monkeypatch):
    for key, value in costs.cpu_costs(PROCESSORS[name]).items():
        monkeypatch.setitem(costs.COSTS, key, value)
    forget_plans()
