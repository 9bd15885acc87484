"""A table's clock: finding it, reading it, and what it says of the rows."""
