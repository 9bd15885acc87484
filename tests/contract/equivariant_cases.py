"""The contract's cases for the equivariant layers and their classifier."""

EQUIVARIANT = []
