"""The size past which a file is refused."""

from forward_pp._errors import InputError

# MATPOWER's largest case, 82,000 buses, takes 23 MB.
MAX_BYTES = 500_000_000
# A small file can ask for any amount of memory: by `1:1e12`, or by one cell far down a sheet.
MAX_CELLS = 50_000_000


def check_size(size: int, what: str = "the file") -> None:
    """Refuse `what` if its `size` in bytes is past the limit."""
    if size > MAX_BYTES:
        limit = f"{MAX_BYTES / 1e6:g} MB"
        raise InputError(f"{what} is larger than the limit of {limit}: {size:,} bytes or more")
