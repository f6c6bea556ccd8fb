"""What the daemon costs someone who is not using it: at a prompt, and on the radio.

It needs root, and takes about eight minutes, nearly all of it waiting.
"""

import signal
import socket
import sqlite3
import statistics
import time
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any

from benchmarks.emulation import Scene, scene, usage
from heartauthd.common.vocabulary import Kind
from heartauthd.daemon.devices.timing import EAGER_S, ROUND_S
from heartauthd.pam.lines import with_heartauth
from tests.rigs import pam
from tests.rigs.polar import VeritySense
from tests.rigs.programs import HELPER, eventually
from tests.rigs.watch import Watch
from tests.rigs.wearers import Wearer

_USER, _WATCHES = "root", 7
# GNOME holds its prompt at least this long for each message.
_GNOME_HOLDS_S = 2.0
_SERVICES = {
    "lock": {},
    "gdm-password": {},
    "swaylock": {"typed": True},
    "sudo": {"on_enter": True, "typed": True},
    "polkit-1": {},
}


def _median_s(log_in: Callable[[], object], held: bool = False) -> float:
    taken = []
    for _ in range(5):
        began = time.perf_counter()
        outcome = log_in()
        assert isinstance(outcome, pam.Outcome) and outcome
        messages = outcome.said.count("\n") * held
        taken.append(time.perf_counter() - began + _GNOME_HOLDS_S * messages)
    return statistics.median(taken)


def delays(here: Scene, state: str) -> None:
    """The vouch's line asks the daemon something else instead, so that the state lasts."""
    folder = here.heartauth.home.parent / "pam.d"
    folder.mkdir(exist_ok=True)
    (folder / "bare").write_text(f"auth required {pam.password_module(folder)}\n")
    bare_s = _median_s(lambda: pam.authenticate(folder, "bare", _USER, "secret"))
    found = []
    for name, options in _SERVICES.items():
        log_in = here.heartauth.pam_service(name, **options)
        (folder / name).write_text(
            (folder / name).read_text().replace("sock vouch", "sock require")
        )
        more_s = _median_s(lambda: log_in(_USER, "secret"), name == "gdm-password") - bare_s  # noqa: B023
        found.append(f"{name} {more_s:.2f} s")
    print(f"a password takes longer, {state}: {', '.join(found)}", flush=True)


def prompts_and_absence(here: Scene) -> None:
    heartauth = here.heartauth
    here.bring(band := VeritySense(Wearer.simulated("alice", Kind.PPG)))
    heartauth("enroll", _USER)
    band.speed, pid = 1, heartauth.start_daemon().pid

    def status() -> Any:
        return heartauth.ask(op="status", user=_USER)["data"]

    eventually(lambda: status()["devices"][0]["state"] == "worn")
    delays(here, "untrusted")
    heartauth.pam_service()(_USER, "secret")
    eventually(lambda: status()["devices"][0]["desk_dbm"])
    time.sleep(65)  # For a minute after the password, a far signal still asks for a tap.
    band.walk(True)
    band.strength_dbm = -88
    eventually(lambda: status()["away"])
    band.walk(False)
    eventually(lambda: "far weaker" in status()["reason"])
    delays(here, "far")
    band.leave()
    eventually(lambda: status()["devices"][0]["state"] not in ("trusted", "grace"))
    delays(here, "absent")

    time.sleep(EAGER_S + 10)
    began, (before_s, _), length_s = time.monotonic(), usage(pid), 6 * ROUND_S
    time.sleep(length_s)
    ended = time.monotonic()
    on_s = sum(max(0, (end or ended) - max(start, began)) for _, start, end in here.bluez.scans)
    core = (usage(pid)[0] - before_s) / length_s
    print(f"absent: scans {on_s / length_s:.1%} of the time, at {core:.2%} of a core", flush=True)


def faults(here: Scene) -> None:
    """The whole of a right password at sudo, with the lines that `pam enable` writes."""
    heartauth, folder = here.heartauth, here.heartauth.home.parent / "pam.d"
    here.bring(band := VeritySense(Wearer.simulated("alice", Kind.PPG)))
    heartauth("enroll", _USER)
    band.speed, daemon = 1, heartauth.start_daemon()
    folder.mkdir(exist_ok=True)
    stack = f"auth required {pam.password_module(folder)}\naccount required pam_permit.so\n"
    helper = f"{HELPER} --socket {heartauth.socket}"
    (folder / "sudo").write_text(
        with_heartauth(stack, str, Path(helper), "unlock", True, typed=True)[0]
    )

    def report(state: str) -> None:
        taken_s = _median_s(lambda: pam.authenticate(folder, "sudo", _USER, "secret", account=True))
        print(f"a right password at sudo takes {taken_s:.2f} s, {state}", flush=True)

    report("with all well")
    with socket.socket(socket.AF_UNIX) as broker:
        broker.bind(str(heartauth.home / "records.sock"))
        broker.listen()
        report("with a broker that hangs")
    (heartauth.home / "records.sock").unlink()
    daemon.send_signal(signal.SIGSTOP)
    report("with the daemon stopped")
    daemon.send_signal(signal.SIGCONT)
    heartauth.ask(op="log")
    with closing(sqlite3.connect(heartauth.home / "heartauth.db")) as database:
        database.execute("BEGIN EXCLUSIVE")
        report("with the store held")
        daemon.kill()
        daemon.wait()
        heartauth.start_daemon()
        report("with the store held while the daemon starts")


def returns(here: Scene) -> None:
    """Several devices come back one by one, all through a round."""
    watches = [here.bluez.bring(Watch(f"C0:FF:EE:00:00:0{n}")) for n in range(_WATCHES)]
    for number, watch in enumerate(watches):
        here.heartauth(
            "enroll", _USER, "--source", f"ble:{watch.address}", *["--add"] * bool(number)
        )
        watch.in_range = False
    here.heartauth.start_daemon()
    time.sleep(EAGER_S + 10)
    began, waits_s = time.monotonic(), dict[int, float]()
    while len(waits_s) < _WATCHES:
        for number, watch in enumerate(watches):
            back_s = time.monotonic() - began - number * ROUND_S / _WATCHES
            watch.in_range = back_s > 0
            if watch.connected:
                waits_s.setdefault(number, back_s)
        time.sleep(0.05)
    median_s, most_s = statistics.median(waits_s.values()), max(waits_s.values())
    print(f"a return is noticed after {median_s:.1f} s at the median, {most_s:.1f} s at most")


def main() -> None:
    for measure in (faults, prompts_and_absence, returns):
        with scene() as here:
            measure(here)


if __name__ == "__main__":
    main()
