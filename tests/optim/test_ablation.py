"""The ablation still runs, and the rules that only a corner case needs are still needed."""

from dataclasses import replace

import pytest

from qtorch.optim._settings import KinkSettings, NewtonSettings
from tests.optim import ablation

NO_KINKS = KinkSettings(falls=())


@pytest.mark.parametrize("name", ablation.RULES)
def test_each_rule_switches_something_off(name):
    assert ablation.RULES[name].switched_off() != NewtonSettings()


@pytest.mark.parametrize(
    ("rule", "case"),
    [
        ("relaxation", "valley_floor, cg/0"),
        ("polish", "last_digits, cg/0"),
        ("saddle-descent", "leave_saddle, dense/0"),
        ("kinks", "sharp_valley, dense/0"),
        ("idle", "idle_bias, dense/0"),
        ("remembered-changes", "equal_losses, dense/0"),
        ("fallback", "distant_batches, dense/0"),
    ],
)
@pytest.mark.filterwarnings("ignore:no step was found")
def test_a_corner_case_is_solved_with_its_rule_only(rule, case):
    runs = {case: ablation.suites(None, 1)["corners"][case]}
    usual = ablation.measure(runs, NewtonSettings())
    # The rule for kinks takes over from any search that stalls.
    without = ablation.measure(runs, replace(ablation.RULES[rule].switched_off(), kink=NO_KINKS))
    assert ablation.summary(usual, usual).startswith("1 of 1")
    assert ablation.summary(without, usual).startswith("0 of 1")
