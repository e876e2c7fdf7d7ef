"""Decode a file's array, and hide the codes that the user says are gaps."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._data import decoded, loaded
from ..._data.inputs.decoded import under
from ..._data.inputs.encoding import Encoding, encoding_of, held_by
from ..found import Refusal, Request

_BLOCK = 2**24


def without_codes(stored: Any, request: Request) -> Any:
    codes = _numbers(request.missing)
    encoding = encoding_of(stored)
    if codes and encoding.is_packed:
        fills = (fill for code in codes for fill in _as_stored(code, stored, encoding, request))
        return under(encoding._replace(fills=(*encoding.fills, *fills)), stored)
    values = decoded(stored)
    held = held_by(values.dtype, codes)
    return under(Encoding(held), values) if held else values


def _numbers(texts: Sequence[str]) -> list[float]:
    try:
        return [code for code in map(float, texts) if math.isfinite(code)]
    except ValueError as error:
        raise Refusal(f"holds arrays, so --missing must be a number: {error}") from error


def _as_stored(code: float, stored: Any, encoding: Encoding, request: Request) -> tuple[Any, ...]:
    """A code is in the unpacked units if it occurs in those, or else in the stored ones."""
    dtype = np.dtype(stored.dtype)
    dtype = np.dtype(dtype.str.replace("i", "u")) if encoding.is_unsigned else dtype
    packed = (code - encoding.offset) / encoding.scale
    # Packing rounds, and so does a scale of single precision.
    nearest = round(packed) if dtype.kind in "iu" else float(f"{packed:.6g}")
    for candidates in ([packed, nearest], [code]):
        fills = held_by(dtype, candidates)
        if fills and _occur(Encoding(fills, is_unsigned=encoding.is_unsigned), stored):
            return fills
    request.tell(f"no entry is {code:g}, packed or unpacked, so --missing hides nothing")
    return ()


def _occur(fills: Encoding, stored: Any) -> bool:
    values = under(fills, stored)
    step = max(_BLOCK // max(math.prod(stored.shape[1:]), 1), 1)
    blocks = (values[at : at + step] for at in range(0, stored.shape[0], step))
    return any(np.ma.is_masked(loaded(block)) for block in blocks)
