"""How long each kind of device takes to end a wear, on the emulators and in real time.

All are bound to one daemon, and all meet their fate at the same moment. It needs root.
"""

import time
from collections.abc import Callable

import numpy as np

from benchmarks.emulation import scene
from heartauthd.signals.repeats import FROZEN_S
from tests.rigs.band import Band
from tests.rigs.programs import eventually
from tests.rigs.rates import PineTime
from tests.rigs.stamps import UnsteadyH10
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer


class FlaglessWatch(Watch):
    reports_contact = False


def end_broadcast(watch: Band) -> None:
    """A watch that notifies only changes has no more of them."""
    if not isinstance(watch, PineTime):
        watch.stalled, watch.reports_heart_rate = True, False
    watch.bpm += 1


def hang(watch: Band) -> None:
    """The link stays up and carries nothing, and no new one can be made."""
    watch.stalled, watch.in_range = True, False


def freeze(watch: Band) -> None:
    watch.bpm += 1


def flatten(strap: Band) -> None:
    strap.wear(Wearer(np.zeros(2), 130, np.ones(2), 1))


FATES = (Band.leave, hang, end_broadcast, Band.take_off, freeze)


def cases() -> list[tuple[Band, Callable[[Band], None]]]:
    watches = [(kind, fate) for kind in (Watch, FlaglessWatch, PineTime) for fate in FATES]
    made = [(kind(f"C0:FF:EE:00:01:{n:02}"), fate) for n, (kind, fate) in enumerate(watches)]
    return made + [
        (UnsteadyH10(Wearer.simulated("alice"), f"A0:9E:1A:00:01:{n:02}"), fate)
        for n, fate in enumerate((Band.take_off, flatten))
    ]


def main() -> None:
    with scene() as here:
        heartauth, left = here.heartauth, {band.address: (band, fate) for band, fate in cases()}
        for address, (band, _) in left.items():
            here.bluez.bring(band)
            adds = ["--add"] * (address != next(iter(left)))
            heartauth("enroll", "root", *adds, "--source", f"ble:{address}")
            band.speed = 1
        heartauth.start_daemon()

        def ended() -> dict[str, str]:
            devices = heartauth.ask(op="status", user="root")["data"]["devices"]
            return {
                d["address"]: d["reason"] for d in devices if d["state"] in ("absent", "locked")
            }

        eventually(lambda: not ended() and left[next(iter(left))][0].reports > 5, 120)
        began = time.monotonic()
        for band, fate in left.values():
            fate(band)
        while left and (elapsed_s := time.monotonic() - began) < 2 * FROZEN_S:
            for address, reason in ended().items():
                if address in left:
                    band, fate = left.pop(address)
                    case = f"{type(band).__name__}, {fate.__name__}"
                    print(
                        f"{case}: {elapsed_s:.0f} s, {band.connections} links: {reason}", flush=True
                    )
            time.sleep(0.25)
        print("never ended:", ", ".join(left) or "none")


if __name__ == "__main__":
    main()
