"""Link prediction by quaternion, complex and real embeddings of one size."""

from experiments.record import COSTS
from experiments.report import Report, markdown, panels
from experiments.study import VALIDATE_LAST, Study

_ALGEBRAS = {"QuatE": "quaternion", "ComplEx": "complex", "DistMult": "real"}
_SCORES = {"MRR": "test_mrr", **{f"hits at {k}": f"test_hits_at_{k}" for k in (1, 3, 10)}}


def compare(study: Study) -> Report:
    epochs = study.settled({}, 0)["trainer"]["max_epochs"]
    trial = {"trainer.max_epochs": max(epochs // 3, 1)}
    entered = {
        name: study.enter(name, {"model.network.algebra": kind} | VALIDATE_LAST, trial, "val_mrr")
        for name, kind in _ALGEBRAS.items()
    }
    figure, columns = panels(1, len(_SCORES), width=12, height=3)
    for axes, (title, metric) in zip(columns, _SCORES.items(), strict=True):
        for name, each in entered.items():
            axes.plot([name] * study.seeds, each.values(metric), "o")
        axes.set(title=f"test {title}", xmargin=0.25)
    rows = [
        [name, *each.costs(), *(each.score(metric, 3) for metric in _SCORES.values())]
        for name, each in entered.items()
    ]
    return Report(markdown(["embedding", *COSTS, *_SCORES], rows), figure)
