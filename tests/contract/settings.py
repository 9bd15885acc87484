"""The global settings that nothing of ours may leave changed."""

import warnings

import torch
from torch.nn.modules import module as module_hooks
from torch.utils.checkpoint import CheckpointFunction


def global_settings():
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.vmap(torch.histc)(torch.zeros(1, 1))
    backends = torch.backends
    return (
        len(caught),
        warnings.filters[:],
        torch.get_rng_state().tolist(),
        torch.is_grad_enabled(),
        torch.get_num_threads(),
        torch.is_autocast_enabled("cpu"),
        backends.cudnn.enabled,
        backends.cuda.matmul.fp32_precision,
        backends.cuda.flash_sdp_enabled(),
        backends.cuda.math_sdp_enabled(),
        {name: len(hooks) for name, hooks in vars(module_hooks).items() if name.endswith("_hooks")},
        [dict(vars(owner)) for owner in (torch.nn.Module, CheckpointFunction)],
    )
