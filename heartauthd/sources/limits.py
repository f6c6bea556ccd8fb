"""Limits on a recording. They leave room for a whole day of signal."""

from pathlib import Path

from heartauthd.common.errors import BadInput

MOST_HOURS = 25
MOST_BYTES = 2 * 2**30
MOST_E4_MEMBER_BYTES = 256 * 2**20
MOST_LINE_CHARACTERS = 4096
LEAST_RATE_HZ = 25.0
MOST_RATE_HZ = 10_000.0

_SPLIT = "Split it into shorter recordings."


def check_length(name: Path | str, length_s: float) -> None:
    if length_s > MOST_HOURS * 3600:
        raise BadInput(f"{name} is longer than the limit of {MOST_HOURS} hours", _SPLIT)


def check_bytes(name: Path | str, size: int, most: int = MOST_BYTES) -> None:
    if size > most:
        raise BadInput(f"{name} is larger than the limit of {most // 2**20} MiB", _SPLIT)


def check_rate(name: Path | str, rate_hz: float) -> None:
    if not LEAST_RATE_HZ <= rate_hz <= MOST_RATE_HZ:
        raise BadInput(
            f"{name} has a sample rate of {rate_hz:g} Hz",
            f"A heart waveform needs {LEAST_RATE_HZ:g} to {MOST_RATE_HZ:g} Hz.",
        )
