"""Adam, Muon and SOAP on parameters in any memory layout, and in half precision."""

import copy

import pytest
import torch

from qtorch.optim import QuaternionAdam, QuaternionMuon, QuaternionSOAP
from tests.optim.kronecker_oracles import ORACLES, adam
from tests.oracles import close, randn

every = pytest.mark.parametrize("kind", [QuaternionAdam, QuaternionMuon, QuaternionSOAP])
halves = pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)

LAYOUTS = [
    lambda t: t.contiguous(memory_format=torch.channels_last),
    lambda t: t.permute(3, 2, 1, 0).contiguous().permute(3, 2, 1, 0),
    lambda t: t.contiguous(),
    lambda t: t.repeat_interleave(2, -1)[..., 1::2],
    lambda t: t.transpose(0, 1).contiguous().transpose(0, 1),
]


def laid_out(tensor, index):
    return LAYOUTS[index % len(LAYOUTS)](tensor.detach().clone())


@pytest.mark.parametrize(
    ("kind", "options"),
    [(kind, {}) for kind in (QuaternionAdam, *ORACLES)]
    + [(kind, {"unit": True}) for kind in (QuaternionAdam, QuaternionSOAP)]
    + [
        (QuaternionMuon, {"matrix": False}),
        (QuaternionSOAP, {"stacked": True}),
        (QuaternionAdam, {"quaternion": False}),
        (QuaternionAdam, {"amsgrad": True, "weight_decay": 0.1, "maximize": True}),
        (QuaternionAdam, {"capturable": True}),
    ],
    ids=str,
)
@pytest.mark.parametrize("rows", [3, 70], ids=["torch ops", "kernel"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
def test_no_layout_changes_a_step(kind, options, rows, dtype, device):
    """Each step has other layouts of the parameters, the gradients and the loaded states."""
    starts = torch.randn(2, 4, 2, rows, 4, device=device).to(dtype)
    plain = [start.clone().requires_grad_() for start in starts]
    params = [laid_out(start, index).requires_grad_() for index, start in enumerate(starts)]
    twin, optimizer = (kind([{"params": p, **options}], lr=0.1) for p in (plain, params))
    for step in range(len(LAYOUTS)):
        for index, (p, q) in enumerate(zip(params, plain, strict=True)):
            q.grad = torch.randn_like(q)
            p.data, p.grad = laid_out(p, step + index), laid_out(q.grad, 2 * step)
        twin.step()
        optimizer.step()
        state = copy.deepcopy(optimizer.state_dict())
        for entry in state["state"].values() if step % 2 else ():
            tensors = {k: v for k, v in entry.items() if k != "step" and v.ndim == 4}
            entry.update({k: laid_out(v, step // 2) for k, v in tensors.items()})
        optimizer.load_state_dict(state)
    close(params, plain, 2e-5 if dtype == torch.float32 else 0.02)


def test_a_channels_last_kernel_of_four_takes_adams_real_step():
    layer = torch.nn.Conv2d(3, 8, 4, bias=False).double().to(memory_format=torch.channels_last)
    start, gradient = layer.weight.detach().clone(), randn(8, 3, 4, 4)
    layer.weight.grad = gradient
    QuaternionAdam(layer.parameters(), lr=1.0).step()
    close(layer.weight - start, adam(gradient[None], False))


def half_and_double(kind, dtype, device="cpu", **options):
    """Weights near 1, and a function that takes a step far below their rounding on both copies."""
    shapes = [(3, 3, 4), (2, 4)] + [(3, 2), (5,)] * ("unit" not in options)
    starts = [torch.nn.functional.normalize(1 + randn(*s) / 9, dim=-1).to(dtype) for s in shapes]
    gradients = [torch.randn_like(start) for start in starts]
    copies = [
        [start.to(device, precision, copy=True).requires_grad_() for start in starts]
        for precision in (dtype, torch.float64)
    ]
    lr = torch.finfo(dtype).eps / 20
    optimizers = [kind([{"params": params, **options}], lr=lr) for params in copies]

    def step():
        for params, optimizer in zip(copies, optimizers, strict=True):
            for p, gradient in zip(params, gradients, strict=True):
                p.grad = gradient.to(p)
            optimizer.step()

    return *copies, optimizers[0], step


@every
@halves
@pytest.mark.parametrize("options", [{}, {"unit": True}, {"weight_decay": 3.0}], ids=str)
def test_steps_below_the_rounding_add_up(kind, dtype, options, device):
    halves, doubles, _, step = half_and_double(kind, dtype, device, **options)
    for _ in range(50):
        step()
    for half, double in zip(halves, doubles, strict=True):
        assert (half - double).abs().max() < 0.6 * torch.finfo(dtype).eps


@every
@pytest.mark.parametrize("on_a_gpu", [False, True])
def test_a_write_to_a_half_precision_parameter_holds(kind, on_a_gpu, request):
    device = request.getfixturevalue("gpu") if on_a_gpu else "cpu"
    params, _, optimizer, step = half_and_double(kind, torch.bfloat16, device)
    step()
    masters = [optimizer.state[p]["master"].clone() for p in params]
    for p in params:
        p.data.view(-1)[0] = 0
        p.data.view(torch.int16).view(-1)[1] += 1
    written = copy.deepcopy(params)
    optimizer.param_groups[0]["lr"] = 0.0
    step()
    close(params, written, 0)
    for p, master in zip(params, masters, strict=True):  # the others keep what rounding lost
        assert torch.equal(optimizer.state[p]["master"].view(-1)[2:], master.view(-1)[2:])


@every
def test_a_half_precision_state_serves_a_wider_model_and_back(kind):
    params, _, optimizer, step = half_and_double(kind, torch.bfloat16)
    for dtype in (torch.bfloat16, torch.float32, torch.float16):
        for p in params:
            p.data, p.grad = p.data.to(dtype), None
        optimizer.load_state_dict(optimizer.state_dict())
        before = copy.deepcopy(params)
        step()
        close(params, before, 0.005)
        assert ("master" in optimizer.state[params[0]]) == (dtype != torch.float32)


def test_gradients_whose_squares_overflow_are_refused():
    p = torch.ones(3, requires_grad=True)
    p.grad = torch.full((3,), 1e20)
    with pytest.raises(ValueError, match="squares overflow"):
        QuaternionAdam([p]).step()
    assert (p == 1).all()
