"""Little-endian integers of any byte width, as every supported device sends them."""

import numpy as np

from heartauthd.signals.samples import Indices


def unpack_integers(data: bytes, width: int, signed: bool = True) -> Indices:
    """`data` must be a whole number of values."""
    digits = np.frombuffer(data, np.uint8).reshape(-1, width)
    values = digits @ (256 ** np.arange(width, dtype=np.int64))
    return with_sign(values, 8 * width) if signed else values


def with_sign(values: Indices, bits: int) -> Indices:
    """Read unsigned values as two's complement."""
    return values - (values >> (bits - 1) << bits)
