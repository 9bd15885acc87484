"""A character transformer and its real twins, under AdamW and under our optimizers."""

from experiments.record import COSTS
from experiments.report import Report, draw_against_weights, markdown, panels
from experiments.study import Study

_OPTIMIZERS = {
    "AdamW": "torch.optim.AdamW",
    "Muon": "qtorch.optim.QuaternionMuon",
    "SOAP": "qtorch.optim.QuaternionSOAP",
}


def compare(study: Study) -> Report:
    networks = study.twins("d_model")
    half = study.network_arguments({})["d_model"] // 2
    networks["quaternion, half the width"] = {"model.network.d_model": half}
    optimizer = study.settled({}, 0)["model"]["init_args"]["optimizer"]
    figure, columns = panels(1, len(_OPTIMIZERS), sharey=True)
    rows = []
    for axes, (method, path) in zip(columns, _OPTIMIZERS.items(), strict=True):
        common = {"model.optimizer": optimizer | {"class_path": path}}
        entered = {
            name: study.enter(f"{name}; {method}", common | dict(settings))
            for name, settings in networks.items()
        }
        for name, each in entered.items():
            losses = [each.score(metric, 3) for metric in ("val_loss", "test_loss")]
            rows.append([method, name, *each.costs(), *losses])
        draw_against_weights(axes, entered, "test_loss")
        axes.set_title(method)
    columns[0].set_ylabel("test loss, nats a character")
    columns[0].legend()
    header = ["optimizer", "network", *COSTS, "validation loss", "test loss"]
    return Report(markdown(header, rows), figure)
