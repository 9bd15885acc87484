"""Small made-up files in the formats of the public data."""

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

RATE = 2000 / 7


def write_series(folder):
    """Two classes, of ten series in each file. Class b is 10 higher."""
    rng = np.random.default_rng(0)
    for part in ("TRAIN", "TEST"):
        lines = ["# A comment", "@classLabel true a b", "@data"]
        for label in "ab" * 10:
            values = rng.normal(size=(6, 12)) + 10 * (label == "b")
            lines.append(":".join([*(",".join(map(str, row)) for row in values), label]))
        (folder / f"Made_{part}.ts").write_text("\n".join(lines))
    return folder


def write_inertial(folder):
    """A sensor whose gyroscope is exact."""
    turning = np.random.default_rng(0).normal(size=(1200, 3)).cumsum(0) / 10
    turns = [Rotation.identity()]
    for step in turning:
        turns.append(turns[-1] * Rotation.from_rotvec(step / RATE))
    frames = Rotation.concatenate(turns[1:])
    fields = [frames.inv().apply(field) for field in ([0, 0, 9.8], [0, 16, -40])]
    rows = np.hstack([turning, *fields, np.roll(frames.as_quat(), 1, 1)])
    header = "gx,gy,gz,ax,ay,az,mx,my,mz,qw,qx,qy,qz"
    np.savetxt(folder / "imu.csv", rows, delimiter=",", header=header, comments="")
    return folder / "imu.csv"


def cifar_batches():
    """Each batch's images ``(n, 32, 32, 3)`` and labels, by its name."""
    rng = np.random.default_rng(0)
    names = [*(f"data_batch_{n}" for n in range(1, 6)), "test_batch"]
    images = rng.integers(256, size=(6, 60, 32, 32, 3), dtype=np.uint8)
    return {name: (x, np.arange(60) % 10) for name, x in zip(names, images, strict=True)}


def write_cifar(folder):
    (folder := folder / "cifar-10-batches-bin").mkdir()
    for name, batch in cifar_batches().items():
        records = (
            bytes([label]) + b"".join(image[..., colour].tobytes() for colour in range(3))
            for image, label in zip(*batch, strict=True)
        )
        (folder / f"{name}.bin").write_bytes(b"".join(records))
    return folder


def write_hapt(folder, subjects=(1, 2, 3, 5, 6, 7)):
    """Subject 2 is for testing. Each of seven activities lasts 500 rows: six windows."""
    (folder := folder / "RawData").mkdir()
    rng, labels = np.random.default_rng(0), []
    for experiment, subject in enumerate(subjects, 1):
        for sensor in ("acc", "gyro"):
            name = f"{sensor}_exp{experiment:02}_user{subject:02}.txt"
            np.savetxt(folder / name, rng.normal(size=(3510, 3)), "%.3f")
        labels += [(experiment, subject, n + 1, 11 + 500 * n, 510 + 500 * n) for n in range(7)]
    np.savetxt(folder / "labels.txt", labels, "%d")
    return folder


def write_text(folder):
    (folder / "input.txt").write_text("To be, or not to be:\nthat is the question.\n" * 100)
    return folder / "input.txt"


def write_graph(folder):
    """Numbers on a ring, with their successors and doubles."""
    (folder := folder / "graph").mkdir()
    steps = {"next": lambda n: n + 1, "double": lambda n: 2 * n}
    lines = [f"{n:03}\t{r}\t{f(n) % 600:03}\n" for n in range(600) for r, f in steps.items()]
    for name, part in (("train", lines[40:]), ("valid", lines[:20]), ("test", lines[20:40])):
        (folder / f"{name}.txt").write_text("".join(part))
    return folder


def write_images(folder, count=40):
    """Reddish and bluish noise."""
    rng, folder = np.random.default_rng(0), folder / "pictures"
    for name, tint in (("red", [150, 0, 0]), ("blue", [0, 0, 150])):
        (folder / name).mkdir(parents=True)
        for n in range(count):
            pixels = (rng.integers(100, size=(12, 16, 3)) + tint).astype(np.uint8)
            Image.fromarray(pixels).save(folder / name / f"{n:02}.png")
    return folder


def write_table(folder):
    """A point is up or down by the sign of z."""
    points = np.random.default_rng(0).normal(size=(300, 3)).round(4)
    rows = [f"{x},{y},{z},{'up' if z > 0 else 'down'}" for x, y, z in points]
    (folder / "points.csv").write_text("\n".join(["x,y,z,label", *rows]))
    return folder / "points.csv"


def write_arrays(folder):
    x = np.random.default_rng(0).normal(size=(300, 2, 3))
    np.savez(folder / "pairs.npz", x=x, y=100 + 10 * (x[:, 0] - x[:, 1]))
    return folder / "pairs.npz"


#: By the name of the config that reads each.
WRITERS = {
    "activity": write_series,
    "orientation": write_inertial,
    "cifar10": write_cifar,
    "hapt": write_hapt,
    "shakespeare": write_text,
    "wn18rr": write_graph,
    "image_folder": write_images,
    "table": write_table,
    "arrays": write_arrays,
}
