"""The norms over feature maps. :mod:`.passes` reads the maps, and between two passes a small kernel
turns their sums into each channel's affine map."""
