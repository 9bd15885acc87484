"""QResNet and QAutoencoder."""

import pytest
import torch
from torch.nn import functional as F

from qtorch.models import QAutoencoder, QResNet
from tests.models import references
from tests.models.helpers import both_twins, fit, shaken
from tests.oracles import close, randn


@pytest.mark.parametrize("channels", [1, 3, 4, 6])
def test_the_resnet_takes_any_channels_and_sides(channels):
    model, images = shaken(QResNet(3, channels, [2, 1], [0, 2])), randn(3, channels, 5, 2)
    close(model(images), references.resnet(model, images))
    assert QResNet(3, channels, [2], quaternion=False)(images.float()).shape == (3, 3)


def test_the_default_resnet_stays_under_300k_weights():
    assert sum(p.numel() for p in QResNet(10).parameters()) <= 300_000


@both_twins
def test_the_resnet_learns_the_direction_of_stripes(quaternion):
    stripes, labels = torch.randn(100, 3, 1, 6).expand(-1, -1, 6, -1), torch.arange(100) % 2
    images = torch.where(labels.view(-1, 1, 1, 1) == 1, stripes, stripes.mT)
    model = QResNet(2, widths=[3], quaternion=quaternion)
    fit(model, lambda: F.cross_entropy(model(images[:60]), labels[:60]), 40)
    assert (model.eval()(images[60:]).argmax(1) == labels[60:]).float().mean() > 0.9


@pytest.mark.parametrize("size", [(1, 1), (4, 8), (5, 7)])
def test_the_autoencoder_and_its_halves_equal_their_definitions(size):
    model, images = shaken(QAutoencoder([2, 3], 2)), randn(2, 3, *size)
    code, expected = model.encode(images), references.autoencoder(model, images)
    close(code, references.code(model, images).movedim(-1, 2).flatten(1, 2))
    close([model(images), model.decode(code, size)], [expected] * 2)
    whole = model.decode(code)
    assert whole.shape[2:] == tuple(4 * side for side in code.shape[2:])
    close(whole[..., : size[0], : size[1]], expected)
    assert QAutoencoder([2, 3], 2, quaternion=False).encode(images.float()).shape == code.shape


def test_decode_refuses_what_no_image_encodes_to():
    model, code = QAutoencoder([1, 1], 1), torch.zeros(1, 4, 2, 3)
    for size in ((4, 12), (8, 13), (8,)):
        with pytest.raises(ValueError, match=r"size must be from \(5, 9\) to \(8, 12\)"):
            model.decode(code, size)
    with pytest.raises(ValueError, match=r"code must have shape \(batch, 4, H, W\)"):
        model.decode(code[:, :3])


@both_twins
def test_the_autoencoder_learns_smooth_images(quaternion):
    images = F.interpolate(torch.randn(60, 3, 2, 2), (8, 8), mode="bilinear")
    model = QAutoencoder([4], 1, quaternion=quaternion)
    fit(model, lambda: F.mse_loss(model(images[:40]), images[:40]), 80)
    assert F.mse_loss(model(images[40:]), images[40:]) < 0.1 * images.var()
