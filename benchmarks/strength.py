"""Presence on the real signal strength of `rooms`, through the code that the daemon runs.

Each receiver in turn is the machine. A wearer types the password in its room, stays there, and
then spends a stay in each other room. The recordings lack the way between rooms, so the stays are
joined end to end. The rules were chosen on the walks in TUNED_ON; the others were set aside first.
"""

import copy
import csv
import gzip
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import groupby
from pathlib import Path

import numpy as np

from benchmarks import corpora, manual
from heartauthd.common.settings import PresenceTable
from heartauthd.common.vocabulary import STRENGTH_EVERY_S, Abilities
from heartauthd.sensing.device_reader import MotionReader
from heartauthd.signals.samples import Floats, Motion
from heartauthd.trust.device.heart_sensor import HeartSensor
from heartauthd.trust.device.presence import Presence
from heartauthd.trust.device.wearable import NEAR_WAIT_S
from heartauthd.trust.effects import Left
from heartauthd.trust.events import Bound, DeviceEvent, StrengthRead
from heartauthd.trust.lockout import Lockout
from heartauthd.trust.reasons import Away

TUNED_ON = ("walk1-1", "walk4-1", "walk4-2", "walk10-1", "walk10-2", "walk10-3")
RECEIVERS = {"livingroom": "living", "kitchen": "kitchen", "stairs": "stairs", "bedroom": "bedroom"}
# Many stays begin with the wristband right at the receiver, for up to this long.
SETTLING_S = 20
_RATE_HZ, _PER_PACKET = 25, 5


@dataclass(frozen=True)
class Stay:
    """Two minutes in one room, as one receiver heard them. `heard` has times and strengths."""

    room: str
    heard: Floats
    magnitude_g: Floats | None

    def after(self, start_s: int) -> "Stay":
        motion = None if self.magnitude_g is None else self.magnitude_g[start_s * _RATE_HZ :]
        return Stay(self.room, self.heard[self.heard[:, 0] >= start_s] - (start_s, 0), motion)

    def blind(self) -> "Stay":
        return replace(self, magnitude_g=None)


Machine = tuple[Stay, list[Stay]]


def machines(path: Path) -> Iterator[Machine]:
    """For each receiver: the stay in its own room, and those in the others."""
    with gzip.open(path, "rt") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: row["true_room"])
    stays: dict[str, list[Stay]] = {receiver: [] for receiver in RECEIVERS.values()}
    for room, group in groupby(rows, key=lambda row: row["true_room"]):
        part = list(group)
        times_s = np.array([datetime.fromisoformat(r["timestamp"]).timestamp() for r in part])
        heard = np.column_stack([times_s - times_s.min(), [float(r["rssi"]) for r in part]])
        for receiver, found in stays.items():
            own = heard[[row["gateway"] == receiver for row in part]]
            found.append(Stay(room, own[np.argsort(own[:, 0])], _magnitude(part)))
    for room, receiver in RECEIVERS.items():
        (home,) = (stay for stay in stays[receiver] if stay.room == room)
        yield home, [stay for stay in stays[receiver] if stay is not home]


def _magnitude(rows: Sequence[dict[str, str]]) -> Floats:
    """A link loses no packets. Those that no receiver heard are bridged by a straight line."""
    packets = {int(row["seqno"]): row for row in rows}
    places = np.add.outer(_PER_PACKET * np.array(sorted(packets)), np.arange(_PER_PACKET)).ravel()
    axes = [
        [float(packets[number][f"s{sample + 1}{axis}"]) for axis in "xyz"]
        for number in sorted(packets)
        for sample in range(_PER_PACKET)
    ]
    return np.interp(np.arange(places[0], places[-1]), places, np.linalg.norm(axes, axis=1))


class Day:
    """A trusted wear, from the moment of its password."""

    def __init__(self, presence: Presence) -> None:
        self.presence, self.now = presence, 0
        self._wearable = HeartSensor(Bound("", Abilities()), Lockout(0))
        self._wearable.presence = presence
        self._wearable.wear.pulse(0)
        self._wearable.wear.vouch(0, 0)
        self._motion = MotionReader()
        presence.confirmed(0)
        self.locks: list[tuple[float, Away]] = []
        # For each second, whether a password would count for the device.
        self.at_the_desk: list[bool] = []

    def live(self, stay: Stay, length_s: int = 120 - SETTLING_S) -> list[str]:
        """What Enter would lead to in each second."""
        wearable, answers = self._wearable, []
        # The daemon asks at its own pace, and is told the latest that the adapter has heard.
        asked = np.ceil(stay.heard[:, 0] / STRENGTH_EVERY_S) * STRENGTH_EVERY_S
        readings = deque(dict(zip(asked.tolist(), stay.heard[:, 1].tolist(), strict=True)).items())
        for second in range(length_s):
            wearable.wear.heard(self.now + 1)
            while readings and readings[0][0] < second + 1:
                at_s, dbm = readings.popleft()
                self._sense(self.now + at_s - second, StrengthRead(dbm))
            self.now += 1
            self._sense(self.now, StrengthRead(None))
            if stay.magnitude_g is not None:
                part = stay.magnitude_g[second * _RATE_HZ :][:_RATE_HZ]
                if len(part) == _RATE_HZ:
                    for sign in self._motion.read(Motion(self.now - 1, _RATE_HZ, part)):
                        self._sense(self.now, sign)
            self.locks += [
                (self.now, n.away) for n in wearable.news(self.now) if isinstance(n, Left)
            ]
            doubt = self.presence.doubt(self.now)
            self.at_the_desk.append(self.presence.is_at_the_desk(self.now))
            answers.append("opens" if not doubt else "tap" if doubt.tap_helps else "password")
        return answers

    def _sense(self, now: float, event: DeviceEvent) -> None:
        self._wearable.sense(now, event)

    def walk(self) -> None:
        self.presence.stepped(self.now)
        list(self._wearable.news(self.now))

    def stir(self) -> None:
        self.presence.felt(self.now, stirring=True)

    def count(self, reason: Away) -> int:
        return sum(why == reason for _, why in self.locks)


@dataclass(frozen=True)
class Figures:
    """`seconds` counts the answers in the machine's room. Waits that never end are infinite."""

    stays: int
    seconds: Counter[str]
    weak_locks: int
    step_locks: int
    opened_from_afar: list[bool]
    returns_s: list[float]
    rolled_s: list[float]

    def share(self, answer: str) -> float:
        return self.seconds[answer] / self.seconds.total()


def measure(
    chosen: Sequence[Machine],
    motion: bool,
    start_s: int = SETTLING_S,
    new: Callable[[], Presence] = Presence,
    moves: bool = True,
) -> Figures:
    """With `start_s` 0, the level is first learnt beside the receiver."""
    seconds, weak, steps, afar, returns, rolled = Counter[str](), 0, 0, [], [], []

    def seen(stay: Stay, from_s: int = SETTLING_S) -> Stay:
        return (stay if motion else stay.blind()).after(from_s)

    for home, others in chosen:
        at_work = Day(new())
        seconds.update(at_work.live(seen(home, start_s), 120 - start_s))
        weak, steps = weak + at_work.count(Away.WEAK), steps + at_work.count(Away.WALKED)
        for other in others if moves else ():
            day = copy.deepcopy(at_work)
            day.walk()
            afar.append("opens" in day.live(seen(other)))
            day.walk()
            answers = day.live(seen(home))
            returns.append(answers.index("opens") + 1 if "opens" in answers else np.inf)

            day = copy.deepcopy(at_work)
            left_s, was_here = day.now, not day.presence.away
            day.stir()
            day.live(seen(other))
            locks_s = (at - left_s for at, _ in day.locks if at > left_s)
            rolled.append(next(locks_s, np.inf) if was_here else np.inf)
    return Figures(len(chosen), seconds, weak, steps, afar, returns, rolled)


def carried_delays_s(chosen: Sequence[Machine]) -> list[float]:
    """From steps that would have locked at once, and the other room's signal, to the lock."""
    delays_s = []
    for home, others in chosen:
        for other in others:
            day = Day(Presence(PresenceTable(carried=True)))
            day.live(home.blind().after(SETTLING_S))
            left_s = day.now
            day.walk()
            day.live(other.blind().after(SETTLING_S))
            delays_s.append(next((at - left_s for at, _ in day.locks if at >= left_s), np.inf))
    return delays_s


def passwords(chosen: Sequence[Machine]) -> tuple[list[bool], list[bool]]:
    """Whether each counts, with the device in the machine's room and in another. The first half
    of the stay gives the level, and a password is then typed every 10 s."""
    here, elsewhere, wait_s = [], [], int(NEAR_WAIT_S)
    for home, others in chosen:
        at_work = Day(Presence())
        at_work.live(home.blind().after(SETTLING_S), 50)
        for stay in (home, *others):
            day = copy.deepcopy(at_work)
            day.walk()
            day.live(stay.blind().after(SETTLING_S + 50), 50)
            seconds = day.at_the_desk[-4 * wait_s :]
            counted = [any(seconds[at : at + wait_s]) for at in range(0, len(seconds), wait_s)]
            (here if stay is home else elsewhere).extend(counted)
    return here, elsewhere


def of(count: float, total: int) -> str:
    return f"{count:.0f} of {total} ({count / total:.0%})".replace("%", " %")


def within(waits_s: Sequence[float], most_s: float) -> str:
    count = sum(wait_s <= most_s for wait_s in waits_s)
    return f"{of(count, len(waits_s))}; median {np.median(waits_s):.0f} s"


def column(chosen: Sequence[Machine]) -> dict[str, str]:
    settled = [machine for machine in chosen if machine[0].room != "kitchen"]
    pottering = [machine for machine in chosen if machine[0].room == "kitchen"]
    alone, felt = measure(chosen, motion=False), measure(settled, motion=True)
    hot_alone, hot = measure(chosen, False, 0, moves=False), measure(settled, True, 0, moves=False)
    kitchen = measure(pottering, True, moves=False)
    carried = measure(
        pottering, True, new=lambda: Presence(PresenceTable(carried=True)), moves=False
    )

    here, elsewhere = passwords(chosen)

    def answers(figures: Figures) -> str:
        return ", ".join(manual.percent(figures.share(a), 0) for a in ("opens", "tap", "password"))

    def afar(figures: Figures) -> str:
        return of(sum(figures.opened_from_afar), len(figures.opened_from_afar))

    def locks(figures: Figures) -> str:
        return f"{figures.weak_locks} and {figures.step_locks} in {figures.stays}"

    return {
        "**RSSI alone**: stays in another room in which Enter could unlock": afar(alone),
        "In the machine's room: unlock, tap, password": answers(alone),
        "Returns that can unlock within 40 s": within(alone.returns_s, 40),
        "Departures without steps that lock within 60 s": within(alone.rolled_s, 60),
        "False locks, per stay in the room": f"{alone.weak_locks} in {alone.stays}",
        "Passwords that count for a device in the machine's room": of(sum(here), len(here)),
        "Passwords that count for a device in another room": of(sum(elsewhere), len(elsewhere)),
        "Beside the receiver: unlock, tap, password": answers(hot_alone),
        "Beside the receiver: false locks": f"{hot_alone.weak_locks} in {hot_alone.stays}",
        "**With motion**, outside the kitchen: stays in another room that could unlock": afar(felt),
        "With motion, in the machine's room": answers(felt),
        "With motion: returns within 40 s": within(felt.returns_s, 40),
        "With motion: departures without steps within 60 s": within(felt.rolled_s, 60),
        "With motion: locks in the room, by RSSI and by steps": locks(felt),
        "With motion, beside the receiver": answers(hot),
        "With motion, beside the receiver: locks by RSSI and by steps": locks(hot),
        "**In the kitchen**, with the machine there: unlock, tap, password": answers(kitchen),
        "In the kitchen: locks": f"{kitchen.step_locks + kitchen.weak_locks} in {kitchen.stays}",
        "The same with `carried`": f"{carried.step_locks + carried.weak_locks} in {carried.stays}",
        "Walks that lock within 60 s with `carried`": within(carried_delays_s(chosen), 60),
    }


def walks(tuned: bool) -> list[Machine]:
    paths = sorted(corpora.folder().glob("rooms/*.gz"))
    return [m for p in paths if (p.name.split(".")[0] in TUNED_ON) == tuned for m in machines(p)]


def main() -> None:
    aside, tuned = walks(tuned=False), walks(tuned=True)
    columns = [column(chosen) for chosen in (aside, aside + tuned)]
    rows = [(name, *(each[name] for each in columns)) for name in columns[0]]
    manual.publish("measurements.md", "rooms", ("Measure", "5 walks set aside", "All 11"), rows)


if __name__ == "__main__":
    main()
