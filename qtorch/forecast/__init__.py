"""The comparison behind ``qtorch forecast``. It has no public names yet."""
