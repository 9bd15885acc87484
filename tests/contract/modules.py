from qtorch import _cases
from tests.contract.oracles import expected


class _Row(_cases.case.Case):
    def oracle(self, module, *inputs):
        return expected(self, module, inputs)


LAYERS = [_Row(**vars(c)) for c in _cases.LAYERS if c.differentiable and not c.takes]
LAYERS = [c for c in LAYERS if "saving every op" not in c.exempt]
