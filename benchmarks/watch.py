"""The Bangle.js 2's figures in docs/watch.md, from its real program behind an emulated BlueZ.

It needs root, Node and the corpora, and takes about six minutes. With the argument `screens` it
draws docs/watch.png instead, which takes the maker's emulator in HEARTAUTH_ESPRUINO.
"""

import os
import statistics
import sys
import time
from collections.abc import Callable

import numpy as np
from matplotlib.image import imsave

from benchmarks import corpora
from benchmarks.emulation import scene
from benchmarks.manual import DOCS
from heartauthd.bluetooth.bangle import messages, program
from tests.daemon.conftest import LOCK, USER
from tests.rigs.bangle import Bangle
from tests.rigs.programs import eventually
from tests.rigs.strength import strength_of
from tests.rigs.wrists import Wrist
from tests.watch.conftest import WatchDesk, store
from tests.watch.test_program import Machine

_TRIES = 5
# The maker's figures. The last is ours: nothing here can time the watch's processor.
_BATTERY_MAH, _IDLE_MA, _SENSOR_MA, _LINK_MA, _BUSY_MA, _EVENT_S = 175, 0.3, 0.7, 0.45, 3.0, 0.003
_EVENTS_A_SECOND = 25 + 12.5 + 4 + 2  # Pulse, motion, the timer, and the machine's receipts.


def _until(condition: Callable[[], object]) -> float:
    began = time.monotonic()
    while not condition():
        assert time.monotonic() - began < 90
        time.sleep(0.02)
    return time.monotonic() - began


def _show(what: str, taken_s: list[float]) -> None:
    print(
        f"{what}: median {statistics.median(taken_s):.2f} s, most {max(taken_s):.2f} s", flush=True
    )


def answers(desk: WatchDesk) -> None:
    for desk.band.interval_s in (0.05, 0.03):
        taken_s = []
        for _ in range(4 * _TRIES):
            began = time.monotonic()
            assert desk.unlocks()
            taken_s.append(time.monotonic() - began)
            time.sleep(0.37)
        _show(f"an unlock through libpam, interval {1000 * desk.band.interval_s:.0f} ms", taken_s)


def traffic(desk: WatchDesk) -> None:
    watch = desk.band
    before = (len(watch.sent), len(watch.received), watch.clock_s)
    time.sleep(20)
    sent, received = len(watch.sent) - before[0], len(watch.received) - before[1]
    seconds = watch.clock_s - before[2]
    print(f"bytes a second: {sent / seconds:.0f} from the watch, {received / seconds:.0f} to it")
    steady_ma = _IDLE_MA + _SENSOR_MA + _LINK_MA
    days = _BATTERY_MAH / (steady_ma + _BUSY_MA * _EVENT_S * _EVENTS_A_SECOND) / 24
    most_s = (_BATTERY_MAH / 72 - steady_ma) / _BUSY_MA / _EVENTS_A_SECOND
    print(f"always connected: {days:.1f} days; 3 days up to {1000 * most_s:.1f} ms an event")


def coming_back(desk: WatchDesk) -> None:
    watch, taken_s = desk.band, []
    for _ in range(_TRIES):
        watch.leave()
        eventually(lambda: desk.device()["state"] == "locked")
        watch.in_range = True
        _until(lambda: watch.connected)
        taken_s.append(_until(lambda: desk.status()["trusted"]))
        assert desk.unlocks()
    _show("from the link until it can unlock", taken_s)


def taking_off(desk: WatchDesk) -> None:
    taken_s = []
    for _ in range(_TRIES):
        desk.at_work().let_pass(3.3)
        locks = len(desk.logind.locked)
        desk.band.take_off()
        taken_s.append(_until(lambda: len(desk.logind.locked) > locks))  # noqa: B023
        desk.band.wear(Wrist.at_a_desk())
    _show("from taking it off until the lock", taken_s)


def real_wrists(desk: WatchDesk) -> None:
    """Each is played twice over, to a wear that is trusted. Walking may lock, and ends nothing."""
    for path in sorted((corpora.folder() / "bangle").glob("*bangle2*")):
        desk.band.wear(Wrist.at_a_desk())
        before = desk.at_work().events()
        desk.band.wear(wrist := Wrist.recorded(path))
        desk.hurry(2 * wrist.ppg[-1, 0])
        events = desk.events()
        ended, left = (events.count(each) - before.count(each) for each in ("locked", "away"))
        print(f"{path.name}: {ended} wears ended, {left} locks for leaving", flush=True)


def walking_off(desk: WatchDesk) -> None:
    """A real watch's walk, with a signal that stays as strong as at the desk."""
    path, taken_s = corpora.folder() / "bangle" / "motion-walk-1834.csv.gz", []
    walk = np.loadtxt(path, delimiter=",", skiprows=1) / (1000, 8192, 8192, 8192)
    for first in range(1000, 11_000, 2000):
        desk.band.wear(Wrist.at_a_desk())
        desk.at_work()
        locks, part = len(desk.logind.locked), walk[first : first + 750]
        desk.band.wear(Wrist(Wrist.at_a_desk().ppg, part - (part[0, 0], 0, 0, 0)))
        taken_s.append(_until(lambda: len(desk.logind.locked) > locks))  # noqa: B023
    _show("from setting off until the lock", taken_s)


def screens() -> None:
    assert os.environ.get("HEARTAUTH_ESPRUINO"), "only the maker's firmware draws"
    watch, pictures = Bangle(), []
    store(watch, program.current().code)
    watch.advance(2)
    machine = Machine(watch, "laptop").give_key()
    watch.show_passkey(482913)
    for order in (
        None,
        messages.Rest(9000),
        messages.Unlock("a"),
        messages.Approve("b", "sudo", 9000),
    ):
        machine.order(order or messages.Read(), 0.5)
        framed = np.pad(watch.screen()[..., :3], ((3, 3), (3, 3), (0, 0)))
        pictures.append(np.pad(framed, ((4, 4), (4, 4), (0, 0)), constant_values=255))
    watch.close()
    imsave(DOCS / "watch.png", np.hstack(pictures), metadata={"Software": None})


def main() -> None:
    os.environ["SUDO_USER"] = USER
    watch = Bangle()
    with scene() as here, strength_of(watch, here.heartauth.home):
        desk = WatchDesk(here.heartauth, here.bluez, here.logind, watch, LOCK).at_work()
        eventually(lambda: desk.device()["desk_dbm"])
        for measure in (answers, traffic, coming_back, taking_off, walking_off, real_wrists):
            measure(desk)
        watch.close()


if __name__ == "__main__":
    screens() if sys.argv[1:] == ["screens"] else main()
