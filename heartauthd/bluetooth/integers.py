"""Little-endian integers of any byte width, as every supported device sends them."""

import numpy as np

from heartauthd.signals.samples import Indices


def unpack_integers(data: bytes, width: int, signed: bool = True) -> Indices:
    """`data` must be a whole number of values."""
    # Eight bytes are read that end with the value, and those before it are shifted out.
    kind, count = "<i8" if signed else "<u8", len(data) // width
    words: Indices = np.ndarray(count, kind, bytes(8 - width) + data, strides=width)
    return (words >> 8 * (8 - width)).view(np.int64)


def with_sign(values: Indices, bits: int) -> Indices:
    """Read unsigned values as two's complement."""
    return values - (values >> (bits - 1) << bits)
