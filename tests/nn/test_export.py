"""Whole models through torch.export, ONNX and Inductor."""

import pytest
import torch

from qtorch import nn
from tests.oracles import close


def convolutional(algorithm="auto"):
    model = torch.nn.Sequential(
        nn.QFromRGB(),
        nn.QConv2d(1, 4, 3, padding=1, algorithm=algorithm),
        nn.QBatchNorm2d(4),
        torch.nn.ReLU(),
        nn.QMaxPool2d(2),
        nn.QConv2d(4, 6, 3, algorithm=algorithm),
        nn.QModReLU(6),
        nn.QAdaptiveAvgPool2d(1),
        nn.QFlatten(),
        nn.QLinear(6, 3),
        nn.QModulus(),
    )
    model(torch.rand(8, 3, 10, 10))
    return model.eval()


DYNAMIC = ({0: torch.export.Dim("batch")},)


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (convolutional, (3, 10, 10)),
        (lambda: convolutional("eight"), (3, 10, 10)),
        (lambda: nn.QLinear(200, 200), (200, 4)),
        (lambda: nn.QTransformerEncoderLayer(4, 2, 4, batch_first=True).eval(), (3, 4, 4)),
        (lambda: nn.QLSTM(2, 3, batch_first=True), (3, 2, 4)),
    ],
)
def test_export_with_a_dynamic_batch(build, shape):
    model = build()
    exported = torch.export.export(model, (torch.rand(2, *shape),), dynamic_shapes=DYNAMIC).module()
    for batch in (1, 70):
        x = torch.rand(batch, *shape)
        close(exported(x), model(x), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", ["auto", "eight"])
def test_onnx(algorithm, tmp_path):
    import onnxruntime

    model, x = convolutional(algorithm), torch.rand(5, 3, 10, 10)
    torch.onnx.export(
        model, (x[:2],), tmp_path / "model.onnx", input_names=["x"], dynamic_shapes=DYNAMIC
    )
    session = onnxruntime.InferenceSession(
        tmp_path / "model.onnx", providers=["CPUExecutionProvider"]
    )
    close(torch.from_numpy(session.run(None, {"x": x.numpy()})[0]), model(x), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: convolutional("eight"), (3, 10, 10)),
        (lambda: nn.QTransformerEncoderLayer(4, 2, 4, 0.0), (3, 4, 4)),
    ],
)
def test_inductor(build, shape, device):
    model, x = build().to(device).train(), torch.rand(4, *shape, device=device)
    outputs = [run(x) for run in (torch.compile(model, fullgraph=True), model)]
    close(*outputs, 1e-4)
    close(*(torch.autograd.grad(y.sin().sum(), list(model.parameters())) for y in outputs), 1e-3)
