"""The Bangle.js 2's figures in docs/measurements.md, from its real program under Node.

`python -m benchmarks.watch [PART...]` needs the corpora, and takes about ten minutes. The part
`desk` runs the daemon, libpam and an emulated BlueZ, as root. With the maker's emulator in
HEARTAUTH_ESPRUINO, `battery` times the program's code, and `screens` draws docs/watch.png.
"""

import itertools
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

import numpy as np
from matplotlib.image import imsave

from benchmarks import corpora
from benchmarks.emulation import scene, usage
from benchmarks.manual import DOCS
from heartauthd.bluetooth.bangle import program, setup
from heartauthd.bluetooth.bangle.beacon import COMPANY, beacon
from heartauthd.common.keyholder import Proof
from tests.daemon.conftest import LOCK, USER
from tests.rigs.advertising import DEFAULT_INTERVAL_S, Phone
from tests.rigs.bangle import Bangle
from tests.rigs.bangle_machine import EPOCH_S, Machine, install
from tests.rigs.programs import eventually
from tests.rigs.strength import strength_of
from tests.rigs.wrists import HARDEST, ON_THE_TABLE_S, Wrist
from tests.watch.conftest import WatchDesk

_DRIVERS = ("2v29", "2v30")
_TRIES, _TICK_S = 5, 0.25
# The maker's figures.
_BATTERY_MAH, _IDLE_MA, _SENSOR_MA, _LINK_MA, _BUSY_MA, _SCAN_MA = 175, 0.3, 0.7, 0.45, 3.0, 12.0
# The maker gives 4,000 turns a second for a loop of two calls, on a processor of like speed.
_LOOP, _LOOPS_S = "(function(){var i=10000;while(i--){BTN1.read();BTN1.read();}})()", 2.5
# The share of the time in which code runs, linked and not, as that calibration has given it.
_ASSUMED_BUSY = (0.37, 0.13)
_WALKS_A_DAY = 50


def _show(what: str, taken_s: list[float]) -> None:
    print(f"{what}: median {statistics.median(taken_s):.2f} s, most {max(taken_s):.2f} s")


@contextmanager
def _machine(**world: object) -> Iterator[Machine]:
    with closing(Bangle(**world)) as watch:
        install(watch)
        watch.advance(2)
        yield Machine(watch)


def _key_again(machine: Machine) -> Machine:
    machine.watch.wear(Wrist.at_a_desk())
    machine.disconnect()
    machine.live(1)
    return machine.give_key()


def _worn() -> Iterator[tuple[str, list[Wrist]]]:
    folder = corpora.folder()
    hours = (folder / "bangle-hours").glob(
        "[bw]*[!n].csv.gz"
    )  # Not the table, or a file of motion.
    for path in (*sorted(hours), *sorted((folder / "bangle").glob("*bangle2*"))):
        yield path.name.removesuffix(".csv.gz"), Wrist.recorded(path).between_stalls()


def _kept_s(machine: Machine, wrist: Wrist, most_s: float, step_s: float = 0.1) -> float:
    """How long the key lasts on it, out of range. The sensor goes off one tick after the key."""
    watch = _key_again(machine).watch
    machine.disconnect()
    watch.wear(wrist)
    began_s = watch.clock_s
    while watch.sensors.sensing and (left_s := began_s + most_s - watch.clock_s) > 1e-6:
        watch.advance(min(step_s, left_s))
    return float("inf") if watch.sensors.sensing else float(watch.clock_s - began_s - _TICK_S)


def _begins_s(machine: Machine, wrist: Wrist, most_s: float) -> float:
    """From a new link, with the sensor off, until the watch reports a wear and so takes a key."""
    watch = machine.watch
    machine.disconnect()
    machine.said.clear()
    watch.advance(0.5)
    watch.wear(wrist)
    began_s = watch.clock_s
    machine.connect()
    while not machine.report.wear and watch.clock_s - began_s < most_s:
        machine.live(0.1)
    return float(watch.clock_s - began_s) if machine.report.wear else float("inf")


def _endings(machine: Machine, wrist: Wrist) -> int:
    kept_s = _kept_s(machine, wrist, wrist.length_s, step_s=5)
    if kept_s == float("inf"):
        return 0
    return 1 + _endings(machine, wrist.cut(kept_s)) if kept_s < wrist.length_s - 1 else 1


def wrists() -> None:
    for driver in _DRIVERS:
        with _machine(driver=driver) as keyed, _machine(driver=driver) as keyless:
            for label, parts in _worn():
                ended, taken_s = 0, []
                for part in parts:
                    ended += _endings(keyed, part)
                    every_s = 30 if part.length_s > 200 else 2
                    for start_s in np.arange(0, part.length_s - 10, every_s):
                        taken_s.append(_begins_s(keyless, part.cut(start_s, start_s + 12), 10))
                minutes = sum(part.length_s for part in parts) / 60
                print(
                    f"{driver} {label}, {minutes:.0f} min: {ended} wears ended; a key within 5 s "
                    f"at {sum(each <= 5 for each in taken_s)} of {len(taken_s)} moments, "
                    f"median {np.median(taken_s):.1f} s, most {max(taken_s):.1f} s"
                )


def margins() -> None:
    """Whether a wear lasts can depend on which samples are lost, and on when life is judged."""
    for driver, (name, start_s) in itertools.product(_DRIVERS, HARDEST):
        wrist = Wrist.recorded(corpora.folder() / "bangle-hours" / f"{name}.csv.gz")
        with _machine(driver=driver) as machine:
            cuts = [wrist.cut(start_s + 0.07 * shift, start_s + 32) for shift in range(16)]
            ended = sum(_kept_s(machine, cut, 28, step_s=28) < 99 for cut in cuts)
        print(f"{driver} {name} at {start_s} s: {ended} of {len(cuts)} shifted replays ended")


def _table() -> Wrist:
    return Wrist.recorded(corpora.folder() / "bangle-hours" / "table.csv.gz")


def _surfaces() -> dict[str, list[Wrist]]:
    def square(phase: np.ndarray) -> np.ndarray:
        return np.sign(np.sin(phase))

    def lamps(*rates_hz: float) -> list[Wrist]:
        kinds = itertools.product(rates_hz, (10, 60, 1500), (np.sin, square))
        return [
            Wrist.flicker(counts, rate_hz, 5, seed, shape)
            for seed, (rate_hz, counts, shape) in enumerate(kinds)
        ]

    real = [_table().cut(*stretch_s) for stretch_s in ON_THE_TABLE_S]
    return {
        "the real table": real,
        "its flicker, 20 times as large": [Wrist(each.ppg * (1, 20), each.accel) for each in real],
        "noise": [Wrist.noise(3 ** (seed % 7), seed) for seed in range(70)],
        "flicker of 0.5 to 10 Hz": lamps(0.5, 0.7, 1, 1.2, 1.7, 2.07, 3.1, 4.14, 6.2, 8.3, 10),
        "flicker of 0.1 and 0.3 Hz": lamps(0.1, 0.3),
    }


def surfaces() -> None:
    for driver in _DRIVERS:
        with _machine(driver=driver) as keyed, _machine(driver=driver) as keyless:
            for label, kinds in _surfaces().items():
                kept_s = [_kept_s(keyed, each, min(30, each.length_s)) for each in kinds]
                begun = [_begins_s(keyless, each, min(20, each.length_s)) < 99 for each in kinds]
                print(
                    f"{driver} {label}: {sum(each <= 8 for each in kept_s)} of {len(kinds)} wears "
                    f"ended within 8 s, median {np.median(kept_s):.1f} s, "
                    f"most {max(kept_s):.1f} s; {sum(begun)} began"
                )


def _walk() -> np.ndarray:
    path = corpora.folder() / "bangle" / "motion-walk-1834.csv.gz"
    return np.loadtxt(path, delimiter=",", skiprows=1) / (1000, 8192, 8192, 8192)


def bag() -> None:
    """There is no recording of one. Here cloth passes the test for skin throughout, and its
    reflection follows a real walk's acceleration."""
    walk, still = _walk(), Wrist.noise(5)
    moved_g = np.interp(still.ppg[:, 0] + 100, walk[:, 0], walk[:, 1])
    with _machine() as machine:
        for counts_per_g in (10, 100, 1000):
            ppg = still.ppg + np.outer(counts_per_g * moved_g, (0, 1))
            carried_s = _kept_s(machine, Wrist(ppg, still.accel), 180)
            ppg[750:, 1] = still.ppg[750:, 1] + counts_per_g * moved_g[750]
            stopped_s = _kept_s(machine, Wrist(ppg, still.accel), 60)
            print(
                f"a bag, {counts_per_g} counts per g: the key lasts {carried_s:.1f} s while it is "
                f"carried, and {stopped_s:.1f} s if it is put down after {ppg[750, 0]:.1f} s"
            )


def _longest_s(machine: Machine, happen: Callable[[float], None]) -> float:
    """The longest, in tenths of a second, that the key outlasts in any of three tries."""

    def outlasts(seconds: float, phase_s: float) -> bool:
        _key_again(machine).watch.advance(phase_s)
        happen(seconds)
        machine.watch.wear(Wrist.at_a_desk())
        machine.live(4)
        return machine.has_key()

    for tenths in range(30, 150):
        if not any(outlasts(tenths / 10, phase_s) for phase_s in (0, 0.08, 0.17)):
            return (tenths - 1) / 10
    return float("inf")


def air() -> None:
    for driver in _DRIVERS:
        with _machine(driver=driver) as machine:
            _air(driver, machine)


def _air(driver: str, machine: Machine) -> None:
    watch = machine.watch

    def in_the_air(seconds: float) -> None:
        watch.take_off()
        machine.live(seconds)

    def loading(seconds: float) -> None:
        watch.set(load_ms=round(1000 * seconds))
        watch.change_app()
        machine.live(seconds)

    def in_the_air_while_loading(seconds: float) -> None:
        in_the_air(2.5)
        loading(seconds - 2.5)

    for happen in (in_the_air, loading, in_the_air_while_loading):
        what = happen.__name__.replace("_", " ")
        print(f"{driver} {what}: the key outlasts {_longest_s(machine, happen):.1f} s")


def _walk_for(machine: Machine, seconds: float) -> None:
    machine.watch.walk(True)
    machine.live(seconds)
    machine.watch.walk(False)


def phone() -> None:
    for interval_s, walks in itertools.product((0.1, DEFAULT_INTERVAL_S), (True, False)):
        with _machine() as machine:
            watch, held, taken_s = machine.watch, Phone(machine.watch), []
            for number in range(4 * _TRIES):
                machine.disconnect()
                watch.scanner.on_air = None
                machine.live(45 + 0.7 * number)
                _walk_for(machine, 10 if walks else 0)
                began_s = watch.clock_s
                watch.scanner.on_air = (
                    COMPANY,
                    beacon(machine.secret, EPOCH_S + began_s),
                    interval_s,
                )
                machine.until(lambda: not held.has_watch, 120)  # noqa: B023
                taken_s.append(watch.clock_s - began_s)
                machine.connect()
            after = "after a walk" if walks else "with no walk"
            _show(f"until the phone is dropped {after}, a beacon every {interval_s} s", taken_s)


def _processor_s(watch: Bangle, work: Callable[[], object]) -> float:
    """The least of five, since Node first compiles what runs often."""

    def once() -> float:
        before_s = usage(watch._node.pid)[0]
        work()
        return usage(watch._node.pid)[0] - before_s

    return min(once() for _ in range(_TRIES))


def _busy_shares() -> tuple[float, float]:
    """The emulator's time for our program, less that for an empty one, against the loop's."""
    with closing(Bangle()) as bare:
        bare.run('Bangle.setHRMPower(1,"a"),Bangle.on("HRM-raw",()=>{}),setInterval(()=>{},250),0')
        bare_away_s = _processor_s(bare, lambda: bare.advance(10))
        bare.connected = True  # The rig then sends it motion too.
        bare_linked_s = _processor_s(bare, lambda: [bare.advance(0.1) for _ in range(100)])
    with _machine() as machine:
        watch = machine.give_key().watch
        linked_s = _processor_s(watch, lambda: machine.live(10))
        machine.disconnect()
        away_s = _processor_s(watch, lambda: watch.advance(10))
        scale = _LOOPS_S / _processor_s(watch, lambda: watch.run(_LOOP)) / 10
    return scale * (linked_s - bare_linked_s), scale * (away_s - bare_away_s)


def battery() -> None:
    is_timed = bool(os.environ.get("HEARTAUTH_ESPRUINO"))
    linked, away = _busy_shares() if is_timed else _ASSUMED_BUSY
    how = "timed" if is_timed else "assumed"
    print(f"code runs {linked:.0%} of the time when linked and {away:.0%} when not ({how})")
    with _machine() as machine:
        watch = machine.watch
        Phone(watch)
        machine.live(10)
        scanned_s = [watch.scanner.scanned_s]
        for walk_s in (0, 5):
            _walk_for(machine, walk_s)
            machine.live(60)
            scanned_s.append(watch.scanner.scanned_s)
    resting_s, after_a_walk_s = np.diff(scanned_s)
    scanning = resting_s / 60 + _WALKS_A_DAY * (after_a_walk_s - resting_s) / 86400
    linked_ma = _IDLE_MA + _SENSOR_MA + _LINK_MA + _BUSY_MA * linked
    phone_ma = _IDLE_MA + _SENSOR_MA + _SCAN_MA * scanning + _BUSY_MA * away
    for what, current_ma in (
        ("always at the machine", linked_ma),
        (f"always with a phone, scanning {scanning:.1%} of the time", phone_ma),
        ("8 hours at the machine and 16 with a phone", (linked_ma + 2 * phone_ma) / 3),
    ):
        print(f"{what}: {current_ma:.2f} mA, {_BATTERY_MAH / current_ma / 24:.1f} days")


def _until(condition: Callable[[], object]) -> float:
    began = time.monotonic()
    while not condition():
        assert time.monotonic() - began < 90
        time.sleep(0.02)
    return time.monotonic() - began


def _answers(at: WatchDesk) -> None:
    for at.band.interval_s in (0.05, 0.03):
        taken_s = []
        for _ in range(4 * _TRIES):
            began = time.monotonic()
            assert at.unlocks()
            taken_s.append(time.monotonic() - began)
            time.sleep(0.37)
        _show(f"an unlock through libpam, interval {1000 * at.band.interval_s:.0f} ms", taken_s)


def _until_locked(at: WatchDesk, what: str, happen: Callable[[int], None]) -> None:
    taken_s = []
    for number in range(_TRIES):
        at.band.wear(Wrist.at_a_desk())
        at.at_work().let_pass(3.3)
        locks = len(at.logind.locked)
        happen(number)
        taken_s.append(_until(lambda: len(at.logind.locked) > locks))  # noqa: B023
    _show(f"from {what} until the lock", taken_s)


def _walk_off(watch: Bangle, number: int) -> None:
    """A real watch's walk, with a signal that stays as strong as at the desk."""
    part = _walk()[1000 + 2000 * number :][:750]
    watch.wear(Wrist(Wrist.at_a_desk().ppg, part - (part[0, 0], 0, 0, 0)))


def _coming_back(at: WatchDesk) -> None:
    """Enter is pressed 2 s after the last step, and the machine's search is still eager."""
    watch, held, taken_s = at.band, Phone(at.band), []
    watch.wear(Wrist.at_a_desk())
    at.at_work()
    for _ in range(_TRIES):
        watch.walk(True)
        held.leave()
        eventually(lambda: held.has_watch)
        at.let_pass(8)
        held.come_back()
        at.let_pass(3)
        watch.walk(False)
        time.sleep(2)
        taken_s.append(2 + _until(at.unlocks))
    _show("from the end of a walk back, with a phone, until Enter has unlocked", taken_s)


def desk() -> None:
    os.environ["SUDO_USER"] = USER
    with scene() as here, closing(Bangle()) as watch, strength_of(watch, here.heartauth.home):
        at = WatchDesk(here.heartauth, here.bluez, here.logind, watch, LOCK).at_work()
        eventually(lambda: at.device()["desk_dbm"])
        _answers(at)
        _until_locked(at, "taking it off", lambda _: watch.take_off())
        _until_locked(at, "setting off", lambda number: _walk_off(watch, number))
        _coming_back(at)


def _framed(watch: Bangle) -> np.ndarray:
    framed = np.pad(watch.screen()[..., :3], ((3, 3), (3, 3), (0, 0)))
    return np.pad(framed, ((4, 4), (4, 4), (0, 0)), constant_values=255)


def screens() -> None:
    assert os.environ.get("HEARTAUTH_ESPRUINO"), "only the maker's firmware draws"
    pictures = []
    with _machine() as machine:
        machine.name, watch = "laptop", machine.watch
        machine.give_key()
        for proof, detail in ((Proof.UNLOCK, ""), (Proof.APPROVE, "apt upgrade")):
            machine.challenge(proof, for_s=0.5, detail=detail)
            pictures.append(_framed(watch))
            machine.live(10)
        watch.store("script", program.joined(*setup.SCRIPT))
        watch.run('eval(require("Storage").read("script"))')
        machine.live(0.5)
        pictures.insert(0, _framed(watch))
    imsave(DOCS / "watch.png", np.hstack(pictures), metadata={"Software": None})


if __name__ == "__main__":
    PARTS = (wrists, margins, surfaces, bag, air, phone, battery, desk)
    NAMED = {part.__name__: part for part in (*PARTS, screens)}
    for part in [NAMED[name] for name in sys.argv[1:]] or PARTS:
        part()
        sys.stdout.flush()
