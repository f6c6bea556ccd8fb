"""Speed and memory, each as a ratio within one run where that is possible. It needs root."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import heartauthd
from benchmarks import corpora
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind
from heartauthd.ipc.client import daemon_runs
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.observer import Reading, read_window
from heartauthd.signals.samples import Window
from tests.rigs.angel import Angel
from tests.rigs.band import Band
from tests.rigs.bluez import BlueZ
from tests.rigs.bus import PrivateBus
from tests.rigs.logind import Logind
from tests.rigs.polar import H10
from tests.rigs.programs import HELPER, PROGRAMS, Heartauth, eventually
from tests.rigs.wearers import Wearer

_WRIST, _STRAP = "wrist-days/S02-stress.zip", "mit-bih/100.hea"


def side_by_side(
    name: str, ours: Callable[[], object], other: Callable[[], object], rounds: int
) -> None:
    seconds: tuple[list[float], list[float]] = ([], [])
    for _ in range(rounds):
        for taken, work in zip(seconds, (ours, other), strict=True):
            began = time.perf_counter()
            work()
            taken.append(time.perf_counter() - began)
    first, second = map(statistics.median, seconds)
    ratio = (
        f"{first / second:.2f} times as long"
        if first > second / 2
        else f"{second / first:.0f} times faster"
    )
    print(f"{name}: {1000 * first:.1f} ms against {1000 * second:.1f} ms, {ratio}")


def command(*words: object, **environment: str) -> Callable[[], object]:
    return partial(
        subprocess.run,
        [str(word) for word in words],
        env=os.environ | environment,
        check=True,
        stdout=subprocess.DEVNULL,
    )


def windows() -> None:
    import neurokit2

    for kind, path, theirs in (
        (Kind.PPG, _WRIST, neurokit2.ppg_process),
        (Kind.ECG, _STRAP, neurokit2.ecg_process),
    ):
        method, wearer = (
            load_method(DEFAULT_METHOD, kind),
            Wearer.recorded(corpora.folder() / path, 150, 8),
        )
        ours = partial(
            read_window, method, Window(kind, 0, wearer.rate_hz, wearer.heart[:, None], 0)
        )
        assert isinstance(ours(), Reading)
        with warnings.catch_warnings(action="ignore"):
            side_by_side(
                f"an 8 s window, beside {theirs.__name__}",
                ours,
                partial(theirs, wearer.heart, int(wearer.rate_hz)),
                40,
            )


def usage(pid: int) -> tuple[float, float]:
    """Processor seconds and resident megabytes."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK"), int(
        fields[21]
    ) * os.sysconf("SC_PAGE_SIZE") / 1e6


def ready_s(heartauth: Heartauth) -> float:
    """From starting the program to its first answer."""
    began, process = time.perf_counter(), heartauth.start(program="heartauthd")
    while not daemon_runs(heartauth.socket):
        time.sleep(0.005)
    heartauth.ask(op="hello")
    taken_s = time.perf_counter() - began
    process.terminate()
    process.communicate()
    return taken_s


def daemon(heartauth: Heartauth, band: Band) -> None:
    bus = PrivateBus()
    os.environ["DBUS_SYSTEM_BUS_ADDRESS"] = bus.address
    with ExitStack() as stack:
        stack.callback(bus.close)
        stack.callback(heartauth.stop_all)
        bluez, logind = BlueZ(bus), Logind(bus)
        bus.run(bluez.start)
        bus.run(logind.start)
        logind.callers_session = logind.open_session("c1", "root")
        bluez.bring(band)
        heartauth("enroll", "root", "--replace", "--source", f"ble:{band.address}")
        if isinstance(band, H10):
            print(f"ready after {statistics.median(ready_s(heartauth) for _ in range(7)):.2f} s")
        band.speed, pid, login = 1, heartauth.start_daemon().pid, heartauth.pam_service()
        eventually(lambda: login("root", "secret") and login("root"))
        before_s, _ = usage(pid)
        time.sleep(60)
        after_s, megabytes = usage(pid)
        print(
            f"streaming {band.name}: {(after_s - before_s) / 60:.1%} of a core, {megabytes:.0f} MB"
        )
        if isinstance(band, H10):
            ask = command(
                HELPER, "--socket", heartauth.socket, "unlock", PAM_USER="root", PAM_TYPE="auth"
            )
            bare = command("/usr/bin/python3", "-I", "-S", "-c", "pass")
            side_by_side("a PAM answer, beside a bare Python", ask, bare, 60)
            for _ in range(50):
                stack.enter_context(heartauth.connect()).sendall(
                    b'{"v":1,"op":"monitor","user":"root"}\n'
                )
            side_by_side("the same, with 50 other clients", ask, bare, 60)


def replay(heartauth: Heartauth) -> None:
    for path, length_s in ((_WRIST, None), (_STRAP, None), ("sim:alice", 24 * 3600)):
        source = path if length_s else corpora.folder() / path
        heartauth("enroll", "replayed", "--replace", "--source", source, "--duration", 300)
        if not length_s:
            wearer = Wearer.recorded(source)
            length_s = len(wearer.heart) / wearer.rate_hz
        runs = [replayed(heartauth, source, length_s) for _ in range(1 if path == source else 7)]
        taken_s, megabytes = sorted(runs)[len(runs) // 2]
        print(
            f"replay of {path}: {length_s / taken_s:.0f} times real time, start-up included; "
            f"{megabytes[len(megabytes) // 4]:.0f} MB after a quarter, "
            f"{max(megabytes):.0f} MB at most"
        )


def replayed(heartauth: Heartauth, source: object, length_s: float) -> tuple[float, list[float]]:
    began, megabytes = time.perf_counter(), []
    process = heartauth.start("monitor", "replayed", "--source", source, "--duration", length_s)
    while process.poll() is None:
        megabytes += filter(None, usage(process.pid)[1:])
        time.sleep(0.01)
    assert process.returncode == 0
    return time.perf_counter() - began, megabytes


def main() -> None:
    compileall.compile_dir(Path(heartauthd.__file__).parent, quiet=1)  # As an installer does.
    windows()
    side_by_side(
        "--help, beside importing typer and rich",
        command(PROGRAMS / "heartauth", "--help"),
        command(sys.executable, "-c", "import typer, rich"),
        30,
    )
    with tempfile.TemporaryDirectory() as folder:
        heartauth = Heartauth(Path(folder) / "home")
        daemon(heartauth, H10(Wearer.recorded(corpora.folder() / _STRAP)))
        daemon(
            heartauth, Angel(Wearer.recorded(corpora.folder() / _WRIST, 120), "A0:9E:1A:00:00:02")
        )
        replay(heartauth)


if __name__ == "__main__":
    main()
