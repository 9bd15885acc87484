"""A class that the filters pickled by release 0.2.0 name."""


class SizeWatch:
    """Dropped as the filter is unpickled."""
