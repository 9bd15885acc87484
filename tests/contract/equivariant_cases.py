from tests.contract.oracles.equivariant import *  # noqa: F403
