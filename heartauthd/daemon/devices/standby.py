"""When a device that nobody wears should stop streaming, and when to look again."""

from math import inf

_LIFELESS_S = 15.0
_NO_PULSE_S = 45.0
_LOOK_EVERY_S = 60.0
# A device that says it is off the skin will also say when it is back.
_LOOK_ANYWAY_S = 600.0


class Standby:
    """It outlasts the link: a device that reconnects has not thereby been put on."""

    def __init__(self) -> None:
        self.resting = False
        self._since = -inf
        self._sign: bool | None = None

    def needed(self, now: float) -> None:
        """There is a wear, or a reason to expect one."""
        self.resting, self._since = False, now

    def streamed(self, now: float, lifeless_s: float, sign: bool | None) -> None:
        if not self.resting and (lifeless_s >= _LIFELESS_S or now - self._since >= _NO_PULSE_S):
            self.resting, self._since, self._sign = True, now, sign

    def rested(self, now: float, sign: bool | None) -> None:
        """`sign` is whether the device claims to be on skin; None if it does not say."""
        wait_s = _LOOK_ANYWAY_S if sign is False else _LOOK_EVERY_S
        if (sign and not self._sign) or now - self._since >= wait_s:
            self.needed(now)
        self._sign = self._sign if sign is None else sign  # A new link says nothing at first.
