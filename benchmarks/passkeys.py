"""How soon a client has its answer after the press, and what the key costs while idle.

It needs root, and takes about three minutes, nearly all of it waiting.
"""

import os
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

from msgspec.structs import replace

from benchmarks.emulation import scene, usage
from benchmarks.manual import publish
from heartauthd.common.locations import Home
from heartauthd.store.database import Database
from heartauthd.store.passkeys import Passkeys
from tests.daemon.conftest import USER
from tests.passkeys.rigs import Site, Units
from tests.rigs.bangle import Bangle
from tests.rigs.programs import eventually
from tests.rigs.strength import strength_of
from tests.watch.conftest import WatchDesk

_TRIES, _MANY, _IDLE_S = 10, 1000, 30


def _after_the_press(desk: WatchDesk, site: Site, is_new: bool) -> str:
    def request(account: str) -> float:
        if is_new:
            site.register(account)
        else:
            site.sign_in(site.credentials[:1])
        return time.perf_counter()

    taken = []
    with ThreadPoolExecutor(1) as pool:
        for number in range(_TRIES):
            answered = pool.submit(request, f"account {number}")
            eventually(lambda: site.server.rp.id in (desk.band.card or ""))
            desk.let_pass(1)
            pressed = time.perf_counter()
            desk.band.press()
            taken.append(answered.result() - pressed)
            eventually(lambda: site.server.rp.id not in (desk.band.card or ""))
    return f"{statistics.median(taken):.3f} s ({max(taken):.3f} s)"


def _idle(pid: int) -> str:
    before_s, _ = usage(pid)
    time.sleep(_IDLE_S)
    after_s, megabytes = usage(pid)
    return (
        f"{1000 * (after_s - before_s):.0f} ms of processor time in {_IDLE_S} s, {megabytes:.0f} MB"
    )


def main() -> None:
    with scene() as here, closing(Bangle()) as watch:
        heartauth, rows = here.heartauth, []
        here.logind.change("c1", Active=False)
        with strength_of(watch, heartauth.home), closing(Units(heartauth.home)) as units:
            desk = WatchDesk(heartauth, here.bluez, here.logind, watch, "").at_work()
            print("the daemon, with passkeys off:", _idle(desk.daemon.pid))
            heartauth("passkeys", "on", USER)
            site = Site(eventually(lambda: units.device).open())
            store = Passkeys(database := Database(Home.at(heartauth.home)), USER)
            for held, sites in (("1", 0), ("1,000, on as many sites", _MANY), ("1,000, on one", 1)):
                site.credentials.clear()
                store.remove([each.credential_id for each in store.load()])
                with ThreadPoolExecutor(1) as pool:
                    registering = pool.submit(site.register)
                    desk.press_when("New passkey")
                registering.result()
                (first,) = store.load()
                others = [
                    replace(
                        first,
                        credential_id=os.urandom(16),
                        site=first.site if sites == 1 else f"site-{number}.example",
                        user_id=b"%d" % number,
                    )
                    for number in range(_MANY - 1 if sites else 0)
                ]
                with database.begin() as (connection, seal):
                    store.insert(connection, seal, others)
                times = [_after_the_press(desk, site, is_new) for is_new in (False, True)]
                rows.append((held, *times))
            print("the daemon, with passkeys on:", _idle(desk.daemon.pid))
            print("the service:", _idle(units.services[-1].pid))
    headings = ("Passkeys held", f"Signing in: median (worst) of {_TRIES}", "Registering")
    publish("measurements.md", "passkeys", headings, rows)


if __name__ == "__main__":
    main()
