"""What is too large or too empty to read. Each is refused before it takes memory or time."""

import math
from collections.abc import Sequence

from .._base import shape_text
from .found import Refusal

MAX_CELLS = 2 * 10**7
"""Of a sheet."""
MAX_ENTRIES = 10**8
_MAX_STORED_ENTRIES = 10**12
# Above each size, a table's tensor may have at most so many entries for each of its values.
_SPARSEST = {10**5: 1000, 10**7: 100}
# An array of up to this many entries is cheap, however little of it was written.
_CHEAP = 10**6
# Ten times what gzip makes of zeros.
_MAX_ENTRIES_PER_BYTE = 10**4


def check_table(names: Sequence[str], shape: Sequence[int], n_values: int) -> None:
    size = math.prod(shape)
    passed = [ratio for free, ratio in _SPARSEST.items() if size > max(free, ratio * n_values)]
    if size > MAX_ENTRIES:
        problem = f"above the limit of {MAX_ENTRIES:,} entries"
    elif passed:
        problem = f"almost all gaps; the limit at this size is {min(passed)} entries for each value"
    else:
        return
    raise Refusal(
        f"would make a tensor of {shape_text(shape)} ({', '.join(names)}) from {n_values} values, "
        f"{problem}. Is one of these no mode, or do its labels need rounding to a common grid?"
    )


def check_stack(n_matrices: int, shape: Sequence[int]) -> None:
    if n_matrices * math.prod(shape) > MAX_ENTRIES:
        raise Refusal(
            f"has {n_matrices} matrices of about {shape_text(shape)}, above the limit of "
            f"{MAX_ENTRIES:,} entries; choose fewer by a pattern, or save them as one HDF5 array"
        )


def check_array(shape: Sequence[int], n_bytes: float) -> None:
    """HDF5, netCDF and Zarr store nothing for the parts of an array that were never written."""
    size = math.prod(shape)
    if size > max(_CHEAP, _MAX_ENTRIES_PER_BYTE * n_bytes):
        problem = f"but holds only {n_bytes:,} bytes, so next to none of it was ever written"
    elif size > _MAX_STORED_ENTRIES:
        problem = f"above the limit of {_MAX_STORED_ENTRIES:,} entries"
    else:
        return
    raise Refusal(f"declares an array of {shape_text(shape)}, {problem}")
