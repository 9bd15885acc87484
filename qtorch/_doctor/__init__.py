"""What ``qtorch doctor`` runs: checks of a device against the CPU in float64, and timings."""
