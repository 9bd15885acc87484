"""The arithmetic of the layers that turn with their input."""
