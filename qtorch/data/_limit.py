"""How much a recording may hold, once it is unpacked."""

MAX_BYTES = 500_000_000


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it holds {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:.0f} MB: split it"
        )


def check_unpacked(size_so_far: int) -> None:
    if size_so_far > MAX_BYTES:
        raise ValueError(f"it unpacks to more than the limit of {MAX_BYTES / 1e6:.0f} MB: split it")
