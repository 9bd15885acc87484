"""Recordings from text files, spreadsheets and arrays, as people really save them."""

from qtorch.data._recording import Recording, load_recording, read_recording

__all__ = ["Recording", "load_recording", "read_recording"]
