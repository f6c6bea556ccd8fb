"""How quickly the daemon gets a link back, how seldom it tries in vain, and how soon a pause frees
the device. On the emulated BlueZ, in real time. It needs root."""

import statistics
import time
from bisect import bisect
from collections.abc import Callable

from benchmarks.emulation import scene
from tests.rigs.polar import H10
from tests.rigs.wearers import Wearer

_DROPS, _PAUSES, _CHARGING_S = 10, 5, 180.0


def seconds_until(condition: Callable[[], object]) -> float:
    began = time.monotonic()
    while not condition():
        time.sleep(0.01)
    return time.monotonic() - began


def main() -> None:
    with scene() as here:
        heartauth, strap = here.heartauth, H10(Wearer.simulated("alice", duration_s=2000))
        heartauth.home.mkdir()
        here.bring(strap)
        heartauth.start_daemon()
        heartauth("enroll", "root")
        strap.speed = 1

        def settle() -> None:
            seconds_until(lambda: strap.streaming)
            time.sleep(8)

        waits_s = []
        for _ in range(_DROPS):
            settle()
            strap.drop_link()
            waits_s.append(seconds_until(lambda: strap.streaming))
        print(
            f"streaming after a drop: {statistics.median(waits_s):.2f} s, most {max(waits_s):.2f}"
        )

        settle()
        strap.on_charger, links_at, seen = True, [], strap.connections
        strap.drop_link()
        until = time.monotonic() + _CHARGING_S
        while time.monotonic() < until:
            links_at += [time.monotonic()] * ((now := strap.connections) - seen)
            seen = now
            time.sleep(0.02)
        most = max(bisect(links_at, at + 60) - n for n, at in enumerate(links_at))
        print(f"on its charger: {len(links_at)} links in {_CHARGING_S:.0f} s, most {most} a minute")

        strap.on_charger, waits_s = False, []
        for _ in range(_PAUSES):
            settle()
            heartauth.ask(op="pause", user="root", paused=True)
            waits_s.append(seconds_until(lambda: not strap.connected))
            heartauth.ask(op="pause", user="root", paused=False)
        print(f"asked to disconnect after a pause: most {max(waits_s):.2f} s")


if __name__ == "__main__":
    main()
