"""A residual network and its real twins on CIFAR-10, at a few minutes a run."""

from collections.abc import Mapping

from experiments.contest import COSTS, Contender, Contest
from experiments.report import Report, draw_against_weights, markdown, panels
from experiments.study import Study


def compare(study: Study) -> Report:
    contest, networks = Contest(study, {"trainer.max_epochs": 1}), study.twins("widths")
    half = [width // 2 for width in study.network_arguments({})["widths"]]
    networks["quaternion, half the width"] = {"model.network.widths": half}
    return report({name: contest.enter(name, settings) for name, settings in networks.items()})


def report(entered: Mapping[str, Contender]) -> Report:
    figure, axes = panels(1, 1, width=5)
    draw_against_weights(axes, entered, "test_accuracy", 100)
    axes.set_ylabel("test accuracy, %")
    axes.legend()
    rows = [[name, *e.costs(), e.score("test_accuracy", 1, 100)] for name, e in entered.items()]
    return Report(markdown(["network", *COSTS, "accuracy (%)"], rows), figure)
