"""``stochastic=`` says whether the loss changes between steps, in place of a guess."""

import copy
import pickle

import pytest
import torch

from qtorch.optim import QuaternionNewton
from tests.optim.batch_tasks import softmax_regression
from tests.optim.helpers import run
from tests.oracles import close, randn


def chase(targets, **options):
    """Where each step ends, when step n minimises the squared distance to target n."""
    q = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer, path = QuaternionNewton([q], **options), []
    for target in targets:
        run(optimizer, lambda target=target: (q - target).square().sum(), 1)
        path.append(q.detach().clone())
    return torch.stack(path)


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_false_follows_a_moving_minimum_and_the_others_average_it(solver):
    targets = 1 + randn(120, 4)
    close(chase(targets[:12], solver=solver, stochastic=False)[-1], targets[11], 1e-8)
    for stochastic in (True, "auto"):
        close(chase(targets, solver=solver, stochastic=stochastic)[-1], targets.mean(0), 0.2)


def test_true_is_cautious_from_the_first_step_and_stays_so():
    targets = torch.ones(8, 4, dtype=torch.float64)
    guessed, told = chase(targets), chase(targets, stochastic=True)
    assert told[0].max() < 0.5 < guessed[0].min()
    assert (guessed[-1] - 1).abs().max() < 1e-8 < 1e-2 < (told[-1] - 1).abs().min()


@pytest.mark.parametrize(("second", "end"), [(-1.0, 0.0), (0.45, 0.5 / 1.1)])
def test_a_first_step_that_fitted_its_batch_alone_is_taken_back(second, end):
    close(chase([1.0, second])[-1], [end] * 4)


def test_false_is_the_default_on_an_unchanging_loss():
    targets = randn(4).expand(5, 4)
    assert torch.equal(chase(targets, stochastic=False), chase(targets))


def test_true_builds_no_matrix_for_the_first_batch():
    q = torch.ones(100, 4, requires_grad=True)
    for stochastic, solver in [(True, "cg"), ("auto", "dense")]:
        optimizer = QuaternionNewton([q], stochastic=stochastic)
        run(optimizer, lambda: (q - 3).square().sum(), 1)
        assert optimizer.last_step.solver == solver


def test_true_matches_a_tuned_adam():
    task = softmax_regression(32, 0.4)
    adam = min(
        task.held_out_loss(lambda p, lr=lr: torch.optim.Adam(p, lr)) for lr in (3e-3, 1e-2, 3e-2)
    )
    assert task.held_out_loss(lambda p: QuaternionNewton(p, stochastic=True)) < 1.05 * adam


def test_it_can_change_during_a_run():
    q, targets = torch.zeros(4, dtype=torch.float64, requires_grad=True), randn(20, 4)
    optimizer = QuaternionNewton([q], stochastic=True)
    for target in targets:
        run(optimizer, lambda target=target: (q - target).square().sum(), 1)
    optimizer.param_groups[0]["stochastic"] = False
    run(optimizer, lambda: (q - targets).square().sum(), 6)
    close(q, targets.mean(0), 1e-8)


@pytest.mark.parametrize("value", ["yes", 1, 0.0, None, torch.tensor(True)], ids=repr)
def test_other_values_are_refused(value):
    with pytest.raises(ValueError, match="stochastic must be 'auto', True or False, got"):
        QuaternionNewton([torch.zeros(4)], stochastic=value)


def test_groups_must_agree():
    with pytest.raises(ValueError, match="one stochastic"):
        QuaternionNewton([{"params": [torch.zeros(4)], "stochastic": True}, {"params": [randn(4)]}])


@pytest.mark.parametrize("own", ["auto", True, False])
def test_a_state_brings_its_option_and_one_without_leaves_the_optimizers_own(own):
    q = torch.ones(4, requires_grad=True)
    state = QuaternionNewton([q], stochastic=own is not True).state_dict()
    optimizer = QuaternionNewton([q], stochastic=own)
    optimizer.load_state_dict(copy.deepcopy(state))
    assert optimizer.param_groups[0]["stochastic"] is (own is not True)

    del state["param_groups"][0]["stochastic"]
    optimizer = QuaternionNewton([q], stochastic=own)
    optimizer.load_state_dict(state)
    assert optimizer.param_groups[0]["stochastic"] == own


def test_an_optimizer_pickled_without_the_option_guesses():
    old = QuaternionNewton([torch.ones(4, requires_grad=True)])
    del old.defaults["stochastic"], old.param_groups[0]["stochastic"]
    optimizer = pickle.loads(pickle.dumps(old))
    optimizer.add_param_group({"params": [torch.ones(4)]})
    assert [group["stochastic"] for group in optimizer.param_groups] == ["auto", "auto"]
