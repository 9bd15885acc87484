"""Link prediction by quaternion, complex and real embeddings of one size."""

from experiments.contest import COSTS, VALIDATE_LAST, Contest
from experiments.report import Report, markdown, panels
from experiments.study import Study

_ALGEBRAS = {"QuatE": "quaternion", "ComplEx": "complex", "DistMult": "real"}
_SCORES = {"MRR": "test_mrr", **{f"hits at {k}": f"test_hits_at_{k}" for k in (1, 3, 10)}}


def compare(study: Study) -> Report:
    epochs = study.settled({}, 0)["trainer"]["max_epochs"]
    contest = Contest(study, {"trainer.max_epochs": max(epochs // 3, 1)}, "val_mrr")
    entered = {
        name: contest.enter(name, {"model.network.algebra": algebra, **VALIDATE_LAST})
        for name, algebra in _ALGEBRAS.items()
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
