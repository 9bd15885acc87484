import torch

import qtorch
from tests.cuda.test_adam import Calls


def test_constants_reach_the_device_once_under_vmap():
    q = torch.empty(3, 4, device="meta")
    multiply = torch.vmap(lambda q: qtorch.mul(qtorch.conj(q), q))
    multiply(q)
    with Calls() as calls:
        multiply(q)
    assert calls.names
    assert not calls.names.keys() & {"_to_copy", "lift_fresh", "copy_"}
