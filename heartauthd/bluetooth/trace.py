"""Records each step of a link and counts its packets, for `doctor --report`."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from heartauthd.bluetooth.bluez import announces_classic, bonded
from heartauthd.bluetooth.errors import in_words
from heartauthd.common.diagnosis import Journey, Leg, Traffic
from heartauthd.common.errors import HeartauthError

_MAX_STAGES = 60
_FIRST_PACKETS = 3


class Trace:
    def __init__(self) -> None:
        self.journey = Journey()
        self._began_at = time.monotonic()

    def begin_again(self) -> None:
        """A search can go on for days. Only its last round is kept."""
        self.journey.stages, self.journey.ending, self._began_at = [], "", time.monotonic()

    def note_traits(self, properties: dict[str, Any]) -> None:
        traits = [f"{properties.get('AddressType', 'unknown')} address"]
        traits.append("bonded" if bonded(properties) else "not bonded")
        if announces_classic(properties):
            traits.append("announces classic Bluetooth")
        self.journey.traits = traits

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        began_at, stages = time.monotonic(), self.journey.stages
        stages.append(stage := Leg(name, began_at - self._began_at))
        if len(stages) > _MAX_STAGES:  # A link can last for weeks. Its beginning matters most.
            del stages[_MAX_STAGES // 2]
        try:
            yield
        except BaseException as error:
            stage.error = _words(error)
            raise
        finally:
            stage.took_s = time.monotonic() - began_at

    def counter(self, name: str) -> Callable[[int], None]:
        """To be called with the size of each packet. It replaces an earlier one of that name."""
        traffic, journey, last_at = Traffic(name), self.journey, 0.0
        journey.traffic = [*(each for each in journey.traffic if each.name != name), traffic]

        def count(size: int) -> None:
            nonlocal last_at
            now = time.monotonic()
            if traffic.packets:
                gap_s = now - last_at
                is_twice_the_mean = gap_s * (traffic.packets - 1) >= 2 * traffic.seconds
                if is_twice_the_mean and traffic.packets >= _FIRST_PACKETS:
                    traffic.gaps += 1
                traffic.longest_gap_s = max(traffic.longest_gap_s, gap_s)
                traffic.seconds += gap_s
            traffic.packets += 1
            traffic.octets += size
            last_at = now

        return count


def _words(error: BaseException) -> str:
    if isinstance(error, HeartauthError):
        return f"{error.cause} [{in_words(error.__cause__)}]" if error.__cause__ else error.cause
    return in_words(error) if isinstance(error, Exception) else "given up"
