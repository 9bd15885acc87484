"""The norms over feature maps: one pass for the sums of each channel, and one for the result."""
