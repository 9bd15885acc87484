"""Checking that a tool refuses a layer and leaves it as it was."""

import copy

import pytest

from qtorch import nn
from tests.oracles import close


def assert_refused(call, error, message):
    layer = nn.QLinear(2, 3)
    state = copy.deepcopy(layer.state_dict())
    with pytest.raises(error, match=message):
        call(layer)
    close(layer.state_dict(), state, 0)
