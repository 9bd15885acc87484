"""The contract's cases for the ready models."""

MODELS = []
