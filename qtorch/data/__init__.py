"""Read a sensor's recording into a quaternion tensor.

The readers take text files, spreadsheets, arrays, WAV, MATLAB and Parquet files as loggers and
people save them, with titles, units and time stamps around the numbers. A gap or an ambiguity
raises an error that says where it is and which option settles it.
"""

from qtorch._core.interrupts import importing

with importing(__name__, "pandas"):
    from qtorch.data._recording import Recording, load_recording, read_recording

__all__ = ["Recording", "load_recording", "read_recording"]
