"""The table of cases leaves out no public name, algorithm or kernel."""

from qtorch._cases import CASES, SAMPLED
from tests.contract.cases import BY_NAME
from tests.contract.oracles import ORACLES, key_of
from tests.contract.paths import EVERY_PATH
from tests.public.surface import public_names

#: Public names and packages that compute nothing of their own on tensors, and their tests.
WITHOUT_A_ROW = {
    **{name: f"tests/{name}" for name in ("cli", "data", "forecast", "interop", "lightning")},
    "autograd.check_ghr": "tests/test_autograd.py",
    "filters.AdaptiveFilter": "the filters' base: test_filters.py",
    "filters.DivergenceError": "test_filters.py",
    "metrics.KnownTriples": "tests/test_metrics.py",
    "nn.init": "tests/nn/test_init.py",
    "nn.utils.fuse_batch_norm": "returns an ordinary layer: tests/nn/test_batch_norm.py",
    "nn.utils.global_prune": "leaves torch's own hook on layers: tests/nn/test_prune.py",
    "nn.utils.prune": "leaves torch's own hook on a layer: tests/nn/test_prune.py",
    "optim.param_groups": "tests/optim",
    "optim.sum_of_squares": "tests/optim",
}


def test_every_public_name_has_a_row():
    listed = {name.split()[0] for name in BY_NAME} | WITHOUT_A_ROW.keys()
    assert not [name for name, _ in public_names() if not listed & {name, name.rpartition(".")[0]}]
    assert len(BY_NAME) == len(CASES)


def test_every_row_has_an_oracle_and_every_oracle_a_row():
    assert {key_of(case) for case in CASES} == ORACLES.keys()


def test_every_algorithm_and_kernel_is_taken_by_a_public_name():
    assert {path for case in CASES if case not in SAMPLED for path in case.takes} == EVERY_PATH


def test_a_row_is_like_one_that_gets_every_clause_on_the_same_paths():
    for case in CASES:
        other = BY_NAME[case.like or case.name]
        assert (other.like, other.takes) == (None, case.takes), case.name
        assert other.exempt.keys() - {"refusals"} <= case.exempt.keys(), case.name
