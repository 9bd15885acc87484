"""What this machine's processor can do. Algorithms are chosen by this, never by timing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch


class Processor(NamedTuple):
    avx2: bool = False
    avx512: bool = False
    amd: bool = False
    #: Whether it multiplies bfloat16 by vector instructions, and by Intel's far faster matrix unit.
    bfloat16: bool = False
    amx: bool = False


_FEATURES: Mapping[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
_VECTORS = torch.backends.cpu.get_cpu_capability()

PROCESSOR = Processor(
    avx2=_VECTORS in ("AVX2", "AVX512"),
    avx512=_VECTORS == "AVX512",
    amd=bool(_FEATURES.get("sse4a")),  # which only AMD's have
    bfloat16=bool(_FEATURES.get("avx512_bf16")),
    amx=bool(_FEATURES.get("amx_bf16")),
)
