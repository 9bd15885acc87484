"""Small made-up files in the formats of the public data."""

import numpy as np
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


WRITERS = {"activity": write_series, "orientation": write_inertial}
