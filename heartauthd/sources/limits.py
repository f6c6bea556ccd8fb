"""Limits on a recording. They leave room for a whole day of signal."""

from pathlib import Path

from heartauthd.common.errors import BadInput
from heartauthd.common.vocabulary import Kind

MAX_HOURS = 25
MAX_BYTES = 2 * 2**30
MAX_E4_MEMBER_BYTES = 256 * 2**20
# These are held in memory: the arrays of a .mat or .npz file, and a row that is a recording.
MAX_ARRAY_BYTES, MAX_ROW_CHARACTERS = 256 * 2**20, 2**22
MAX_LINE_CHARACTERS = 4096
MIN_RATE_HZ, MIN_PPG_HZ = 25.0, 20.0
MAX_RATE_HZ = 10_000.0

_SPLIT = "Split it into shorter recordings."


def check_length(name: Path | str, length_s: float) -> None:
    if length_s > MAX_HOURS * 3600:
        raise BadInput(f"{name} is longer than the limit of {MAX_HOURS} hours", _SPLIT)


def check_bytes(name: Path | str, size: int, most: int = MAX_BYTES) -> None:
    if size > most:
        raise BadInput(f"{name} is larger than the limit of {most // 2**20} MiB", _SPLIT)


def check_rate(name: Path | str, rate_hz: float, kind: Kind | None = None) -> None:
    """Until the kind of signal is known, it may be PPG."""
    if not (MIN_RATE_HZ if kind is Kind.ECG else MIN_PPG_HZ) <= rate_hz <= MAX_RATE_HZ:
        raise BadInput(
            f"{name} has a sample rate of {rate_hz:g} Hz",
            f"ECG needs {MIN_RATE_HZ:g} to {MAX_RATE_HZ:g} Hz; PPG does with {MIN_PPG_HZ:g}.",
        )
