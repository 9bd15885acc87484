"""The comparison behind ``qtorch forecast``."""
