"""What this machine's processor can do. Algorithms are chosen by this, never by timing."""

from collections.abc import Mapping
from typing import Any

import torch

_FEATURES: Mapping[str, Any] = getattr(torch.cpu, "get_capabilities", dict)()
_VECTORS = torch.backends.cpu.get_cpu_capability()

HAS_AVX512 = _VECTORS == "AVX512"
HAS_AVX2 = HAS_AVX512 or _VECTORS == "AVX2"
#: Only AMD's processors have SSE4a.
IS_AMD = bool(_FEATURES.get("sse4a"))
#: Whether bfloat16 is multiplied by vector instructions, and by Intel's far faster matrix unit.
HAS_BFLOAT16 = bool(_FEATURES.get("avx512_bf16"))
HAS_AMX = bool(_FEATURES.get("amx_bf16"))
