"""Each public set is read in its publisher's format, from a path or from a download."""

import hashlib
import os
import pickle
import shutil
import socket
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import torch
from PIL import Image

from qtorch.data._cifar import CLASSES
from qtorch.data._download import PublicSet, locate
from qtorch.lightning import (
    CIFAR10DataModule,
    HAPTDataModule,
    KnowledgeGraphDataModule,
    TextDataModule,
)
from tests.experiments import samples
from tests.lightning.helpers import served, set_up


def archived(folder, kind):
    return shutil.make_archive(folder, kind, folder.parent, folder.name)


def cifar_pickles(folder):
    for name, (images, labels) in samples.cifar_batches().items():
        rows = images.transpose(0, 3, 1, 2).reshape(-1, 3072)
        (folder / name).write_bytes(pickle.dumps({b"data": rows, b"labels": labels.tolist()}, 2))
    return folder


def cifar_pictures(folder):
    for name, batch in samples.cifar_batches().items():
        for n, (image, label) in enumerate(zip(*batch, strict=True)):
            place = folder / ("test" if "test" in name else "train") / CLASSES[label]
            place.mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(place / f"{name}_{n}.png")
    return folder


@pytest.mark.parametrize(
    "write",
    [lambda f: archived(samples.write_cifar(f), "gztar"), cifar_pickles, cifar_pictures],
    ids=["binary archive", "pickles", "pictures"],
)
def test_each_form_of_cifar_gives_the_same_run(write, tmp_path):
    (tmp_path / "other").mkdir()
    data = set_up(CIFAR10DataModule(write(tmp_path / "other")))
    plain = set_up(CIFAR10DataModule(samples.write_cifar(tmp_path)))
    assert [len(data.splits[split][0]) for split in ("train", "val", "test")] == [270, 30, 60]
    assert all(map(torch.equal, data.splits["train"], plain.splits["train"]))
    images, labels = samples.cifar_batches()["test_batch"]
    x, y = served(data.test_dataloader())
    pixels = ((x + 2) * 255 / 4).round().byte().movedim(1, -1).numpy()
    assert {p.tobytes(): int(n) for p, n in zip(pixels, y, strict=True)} == {
        p.tobytes(): n for p, n in zip(images, labels, strict=True)
    }


def test_a_pickle_runs_no_code(tmp_path):
    class Remover:
        def __reduce__(self):
            return os.remove, (str(tmp_path / "test_batch"),)

    (cifar_pickles(tmp_path) / "data_batch_1").write_bytes(pickle.dumps(Remover()))
    with pytest.raises(ValueError, match=r"data_batch_1 .* no part of an array"):
        set_up(CIFAR10DataModule(tmp_path))
    assert (tmp_path / "test_batch").exists()


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda file: file.unlink(), "not data_batch_3"),
        (lambda file: file.write_bytes(file.read_bytes()[:-1]), "whole records"),
        (lambda file: file.write_bytes(b"\x0a" * 3073), "label above 9"),
    ],
)
def test_a_damaged_cifar_is_refused(damage, message, tmp_path):
    damage(samples.write_cifar(tmp_path) / "data_batch_3.bin")
    with pytest.raises((OSError, ValueError), match=message):
        set_up(CIFAR10DataModule(tmp_path))


@pytest.fixture(scope="module")
def hapt(tmp_path_factory):
    return samples.write_hapt(tmp_path_factory.mktemp("hapt"))


def test_hapts_windows_lie_within_an_activity(hapt):
    loaders = set_up(HAPTDataModule(archived(hapt, "zip"))).test_dataloader()
    x, y = served(loaders["as_worn"])
    sensors = np.stack([np.loadtxt(hapt / f"{s}_exp02_user02.txt") for s in ("acc", "gyro")])
    starts = [10 + 500 * activity + 64 * n for activity in range(6) for n in range(6)]
    assert np.allclose(x[..., 1:], [sensors[:, start : start + 128] for start in starts])
    assert not x[..., 0].any()
    assert y.tolist() == [activity for activity in range(6) for _ in range(6)]

    turned, labels = served(loaders["turned"])
    before, after = (each[..., 1:].flatten(1, 2).double() for each in (x, turned))
    turns = torch.linalg.lstsq(before, after).solution  # one for both sensors
    assert torch.allclose(before @ turns, after, atol=1e-5)
    assert torch.allclose(turns @ turns.mT, torch.eye(3).double(), atol=1e-5)
    assert (turns.det() > 0).all()
    assert turns.mean(0).abs().max() < 0.35
    assert torch.equal(labels, y)


def test_hapt_holds_out_whole_people_and_a_share_of_each_activity(hapt):
    splits = set_up(HAPTDataModule(hapt, val_fraction=0.2, train_fraction=0.25)).splits
    assert splits["train"][1].bincount().tolist() == [4 * 6 // 4] * 6
    firsts = {float(np.float32(np.loadtxt(file)[10, 0])) for file in hapt.glob("acc*")}
    assert len(splits["val"][0]) == 36
    assert float(splits["val"][0][0, 0, 0, 1]) in firsts


def test_hapts_augmentations_touch_only_training(hapt):
    plain, varied, turned = (
        set_up(HAPTDataModule(hapt, **options)) for options in ({}, {"vary": 0.1}, {"turn": True})
    )
    lengths = []
    for data in (plain, varied, turned):
        data.shuffle = False
        lengths.append((x := served(data.train_dataloader())[0]).norm(dim=-1))
        assert torch.equal(x, plain.splits["train"][0]) == (data is plain)
        assert torch.equal(served(data.test_dataloader()["as_worn"])[0], plain.splits["test"][0])
    assert torch.allclose(lengths[0], lengths[2], atol=1e-5)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_is_cut_in_order_and_each_target_is_the_next_character(encoding, tmp_path):
    text = "".join(f"{n} é𝄞\n" for n in range(100, 300))
    (tmp_path / "a.txt").write_text(text, encoding, newline="\r\n")
    data = set_up(TextDataModule(tmp_path / "a.txt", 9, val_fraction=0.1, test_fraction=0.2))
    assert data.alphabet == "\n 0123456789é𝄞"
    assert data.decode(data.splits["train"][1][-1]) == text[971:980]
    x, y = served(data.val_dataloader())
    assert (data.decode(x), data.decode(y)) == (text[980:1115], text[981:1116])
    assert data.decode(served(data.test_dataloader())[0]) == text[1120:1399]


def test_a_checkpoints_alphabet_serves_for_other_text(tmp_path):
    (tmp_path / "a.txt").write_text("cd" * 500)
    data = set_up(TextDataModule(tmp_path / "a.txt", 4))
    data.load_state_dict({"alphabet": "abcd"})
    assert data.splits["train"][0][0].tolist() == [2, 3, 2, 3]
    with pytest.raises(ValueError, match=r"\['d'\] are not in"):
        data.load_state_dict({"alphabet": "abc"})
    assert data.alphabet == "abcd"


def test_a_graphs_triples_keep_their_names(tmp_path):
    folder = samples.write_graph(tmp_path)
    data = set_up(KnowledgeGraphDataModule(archived(folder, "gztar")))
    (triples,) = served(data.val_dataloader())
    lines = [f"{data.entities[h]}\t{data.relations[r]}\t{data.entities[t]}" for h, r, t in triples]
    assert lines == (folder / "valid.txt").read_text().splitlines()
    assert (data.num_entities, data.num_relations, len(data.triples)) == (600, 2, 1200)


@pytest.mark.filterwarnings("ignore:1 of the 1 test triples")
def test_a_graphs_names_match_across_quotes_and_encodings_of_accents(tmp_path):
    (tmp_path / "train.txt").write_text('Z\u00fcrich\tin\t"CH"\n', "utf-8")
    (tmp_path / "test.txt").write_text('"Zu\u0308rich"\t"in"\t"""CH"""\n', "utf-8")
    data = set_up(KnowledgeGraphDataModule(tmp_path))
    assert (data.entities, data.relations) == (['"CH"', "Z\u00fcrich"], ["in"])


@pytest.mark.parametrize(
    ("text", "message"),
    [("a\tb\tc\na\tb\n", "test.txt: line 2"), ("head\ttail\trelation\n", "middle column")],
)
def test_a_malformed_graph_is_refused(text, message, tmp_path):
    (samples.write_graph(tmp_path) / "test.txt").write_text(text)
    with pytest.raises(ValueError, match=message):
        set_up(KnowledgeGraphDataModule(tmp_path))


@pytest.fixture
def published(tmp_path, monkeypatch):
    """A text on a server on loopback, and an empty cache."""
    monkeypatch.setenv("QTORCH_DATA", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    digest = hashlib.sha256(samples.write_text(tmp_path).read_bytes()).hexdigest()
    handler = partial(SimpleHTTPRequestHandler, directory=tmp_path)
    with HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}/input.txt"
        yield PublicSet("A play", url, digest, "play.txt")
        server.shutdown()


def test_a_set_is_downloaded_once_with_a_progress_bar(published, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("qtorch.lightning._data.text.TINY_SHAKESPEARE", published)
    TextDataModule().prepare_data()
    assert "100%" in capsys.readouterr().err
    assert (tmp_path / "cache/play.txt").read_bytes() == (tmp_path / "input.txt").read_bytes()
    (tmp_path / "input.txt").unlink()
    data = set_up(TextDataModule(context=5))
    assert data.decode(data.splits["train"][0][0]) == "To be"


@pytest.mark.parametrize("cause", ["published checksum", "answered 404", "connection failed"])
def test_a_failed_download_says_where_to_put_the_file(cause, published, tmp_path):
    original = (tmp_path / "input.txt").rename(tmp_path / "kept.txt")
    if "checksum" in cause:
        (tmp_path / "input.txt").write_text("Please sign in")
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        if "connection" in cause:
            published = published._replace(url=f"http://127.0.0.1:{deaf.getsockname()[1]}/a")
        with pytest.raises(OSError, match=cause) as error:
            locate(None, published)
        assert f"Save {published.url} as {tmp_path / 'cache/play.txt'}" in str(error.value)
        assert not any((tmp_path / "cache").iterdir())
        place = original.rename(tmp_path / "cache/play.txt")
        assert locate(None, published) == place
