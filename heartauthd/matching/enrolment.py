"""Gathers one sitting, and builds templates from sittings."""

from collections.abc import Sequence

import numpy as np

from heartauthd.common.errors import NotEnoughSignal
from heartauthd.common.vocabulary import Kind
from heartauthd.matching.method import Arrays, Method, Observation, Sitting
from heartauthd.matching.observer import Reading, Step, Tally, read_window
from heartauthd.signals.samples import Window
from heartauthd.store.enrolments import Enrolment

MAX_STILL_S = 180
GLIMPSE_S = {Kind.ECG: 10.0, Kind.PPG: 15.0}
_MAX_WAIT_S, _MAX_GLIMPSE_S = 600, 60
_MAX_WINDOWS = 400
_IF_LIVE = "Sit still with the device snug, and try again."
_IF_RECORDED = "Check that the recording is a raw waveform, and its --signal, --channel and --rate."


class Gathering:
    """The usable windows of a sitting. A long one is thinned evenly, so memory stays bounded."""

    def __init__(self, method: Method, endless: bool, optional: bool = False) -> None:
        """An `optional` template is not worth a long wait."""
        self.tally = Tally()
        needed_s = max(method.least_enrolment_s, method.live_enrolment_s / (1 + optional))
        self.needed_s = needed_s if endless else None
        self._most_wait_s = 1.5 * needed_s if optional else _MAX_WAIT_S
        self._method = method
        self._kept: list[tuple[Window, Observation]] = []
        self._seen = 0
        self._stride = 1

    def add(self, step: Step) -> None:
        self.tally.add(step)
        if not (reading := step.reading) or not reading.observation:
            return
        if self._seen % self._stride == 0:
            self._kept.append((reading.window, reading.observation))
        self._seen += 1
        if len(self._kept) > _MAX_WINDOWS:
            self._kept, self._stride = self._kept[::2], self._stride * 2

    @property
    def done(self) -> bool:
        tally = self.tally
        return self.needed_s is not None and (
            tally.usable_s >= self.needed_s
            or tally.still_s >= MAX_STILL_S
            or tally.elapsed_s >= self._most_wait_s
        )

    @property
    def enough(self) -> bool:
        return round(self.tally.usable_s) >= self._method.least_enrolment_s

    @property
    def observations(self) -> list[Observation]:
        return [observation for _, observation in self._kept]

    @property
    def heard(self) -> list[Window]:
        return [window for window, _ in self._kept]

    def windows(self) -> list[Window]:
        if not self.enough:
            raise NotEnoughSignal(
                f"only {self.tally.usable_s:.0f} s of the {self._method.least_enrolment_s:.0f} s "
                f"that enrolment needs were usable: {self.tally.shortfall()}",
                f"{_IF_RECORDED if self.needed_s is None else _IF_LIVE} Nothing was stored.",
            )
        return self.heard


class Glimpse(Gathering):
    """Just enough to see a pulse, and whether it is clearly a stranger's. None of it is kept."""

    def __init__(self, method: Method, optional: bool) -> None:
        super().__init__(method, endless=True)
        self.needed_s = GLIMPSE_S[method.kind]
        self._most_wait_s = _MAX_GLIMPSE_S / (1 + optional)


def reread(method: Method, windows: Sequence[Window]) -> list[Reading]:
    readings = (read_window(method, window) for window in windows)
    return [reading for reading in readings if isinstance(reading, Reading)]


def readings_of(method: Method, enrolment: Enrolment) -> list[Reading]:
    return [reading for s in enrolment.sittings for reading in reread(method, s.windows)]


def observations_of(method: Method, windows: Sequence[Window]) -> list[Observation]:
    return [reading.observation for reading in reread(method, windows) if reading.observation]


def build_template(method: Method, sittings: Sequence[Sitting], background: Arrays) -> Arrays:
    """Seeded, so that the same signal always gives the same template."""
    usable = [sitting for sitting in sittings if sitting]
    if not usable:
        raise NotEnoughSignal("the stored signal does not suit this method", "Enrol again.")
    return method.enrol(usable, background, np.random.default_rng(0))
