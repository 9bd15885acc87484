"""All the contract's cases for modules and their functional forms."""

from tests.contract import layer_cases
from tests.contract.converted_cases import CONVERTED
from tests.contract.equivariant_cases import EQUIVARIANT
from tests.contract.model_cases import MODELS

LAYERS = [*layer_cases.LAYERS, *EQUIVARIANT, *MODELS, *CONVERTED]
