"""A residual network and its real twins on CIFAR-10: short runs, and two of half an hour.

With the default config, all take bfloat16 autocast on a processor that has instructions for it.
A config of your own keeps its precision.
"""

from experiments.record import COSTS
from experiments.report import Report, draw_against_weights, markdown, panels
from experiments.study import CONFIGS, Study
from qtorch._core.processor import PROCESSOR

_LONG_SECONDS = 30 * 60


def choose_precision(study: Study) -> str:
    precision = str(study.settled({}, 0)["trainer"].get("precision") or "32-true")
    is_default = precision == "32-true" and study.config == CONFIGS / "cifar10.yaml"
    return "bf16-mixed" if is_default and PROCESSOR.bfloat16 else precision


def compare(study: Study) -> Report:
    precision = choose_precision(study)
    networks = {
        name: {**each, "trainer.precision": precision}
        for name, each in study.twins("widths").items()
    }
    epochs = study.settled({}, 0)["trainer"]["max_epochs"]
    trial = {"trainer.max_epochs": 1}
    short = {name: study.enter(f"{name}; short", each, trial) for name, each in networks.items()}
    runs = [(epochs, name, each) for name, each in short.items()]
    for name in ("quaternion", "real, same size"):
        # Equal time, so the faster network gets more epochs.
        many = max(round(epochs * _LONG_SECONDS / max(short[name].seconds, 1)), 1)
        settings = {**networks[name], "trainer.max_epochs": many}
        runs.append((many, name, study.repeat(f"{name}; long", settings, short[name].rate, 1)))
    figure, axes = panels(1, 1, width=5)
    draw_against_weights(axes, short, "test_accuracy", 100)
    axes.set_ylabel("test accuracy of the short runs, %")
    axes.legend()
    rows = [
        [str(count), name, *each.costs(), each.score("test_accuracy", 1, 100)]
        for count, name, each in runs
    ]
    header = ["epochs", "network", *COSTS, f"accuracy (%) in {precision}"]
    return Report(markdown(header, rows), figure)
