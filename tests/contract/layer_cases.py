from tests.contract.modules import LAYERS  # noqa: F401
from tests.nn.references import mod_relu, rotating, widely  # noqa: F401
