"""Speed and memory, each as a ratio within one run where that is possible. It needs root."""

import compileall
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path
from timeit import timeit

import numpy as np

import heartauthd
from benchmarks import corpora
from benchmarks.emulation import Scene, scene, usage
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind
from heartauthd.ipc.client import daemon_runs
from heartauthd.matching.catalogue import load_method
from heartauthd.matching.observer import Reading, read_window
from heartauthd.signals.beats import deviation, median
from heartauthd.signals.samples import Window
from tests.rigs.angel import Angel
from tests.rigs.band import HEART_RATE, Band
from tests.rigs.polar import CONTROL, DATA, H10
from tests.rigs.programs import HELPER, PROGRAMS, Heartauth, eventually
from tests.rigs.wearers import Wearer

_WRIST, _STRAP = "wrist-days/S02-stress.zip", "mit-bih/100.hea"
_STREAM_S = 45
_LISTENER = """
import asyncio, sys, bleak
async def listen(address, data, rate, control, *starts):
    async with bleak.BleakClient(address) as client:
        for uuid in (data, rate, control):
            await client.start_notify(uuid, lambda *_: None)
        for start in starts:
            await client.write_gatt_char(control, bytes.fromhex(start), response=True)
        await asyncio.Event().wait()
asyncio.run(listen(*sys.argv[1:]))
"""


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
        other = partial(theirs, wearer.heart, int(wearer.rate_hz))
        with warnings.catch_warnings(action="ignore"):
            # Taking turns leaves the processor's caches cold, as they are in the daemon.
            side_by_side(f"an 8 s window, beside {theirs.__name__}", ours, other, 40)
            runs = (partial(timeit, work, number=20) for work in (ours, other))
            side_by_side("20 of each in a row", *runs, rounds=5)


def shortcuts() -> None:
    """Each of our own routines beside the library's, on as many values as the daemon gives it."""
    values = np.random.default_rng(0).normal(size=225)
    for ours, theirs, count in ((median, np.median, 9), (deviation, np.std, 225)):
        pair = (partial(timeit, partial(f, values[:count]), number=1000) for f in (ours, theirs))
        side_by_side(f"1000 of {ours.__name__}, beside numpy's", *pair, rounds=20)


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


def share_of_a_core(pid: int) -> float:
    before_s, _ = usage(pid)
    time.sleep(_STREAM_S)
    return (usage(pid)[0] - before_s) / _STREAM_S


def daemon(here: Scene, band: Band) -> None:
    heartauth = here.heartauth
    here.bring(band)
    heartauth("enroll", "root")
    if isinstance(band, H10):
        print(f"ready after {statistics.median(ready_s(heartauth) for _ in range(7)):.2f} s")
    band.speed, process, login = 1, heartauth.start_daemon(), heartauth.pam_service()
    eventually(lambda: login("root", "secret") and login("root"))
    core, (_, megabytes) = share_of_a_core(process.pid), usage(process.pid)
    print(f"streaming {band.name}: {core:.2%} of a core, {megabytes:.0f} MB")
    if isinstance(band, H10):
        answers(heartauth)
        process.terminate()
        process.wait()
        bare_stream(band)


def answers(heartauth: Heartauth) -> None:
    ask = command(HELPER, "--socket", heartauth.socket, "unlock", PAM_USER="root", PAM_TYPE="auth")
    bare = command("/usr/bin/python3", "-I", "-S", "-c", "pass")
    side_by_side("a PAM answer, beside a bare Python", ask, bare, 60)
    with ExitStack() as stack:
        for _ in range(50):
            connection = stack.enter_context(heartauth.connect())
            connection.sendall(b'{"v":1,"op":"monitor","user":"root"}\n')
        side_by_side("the same, with 50 other clients", ask, bare, 60)


def bare_stream(band: H10) -> None:
    """bleak alone, which asks for the same streams and throws them away."""
    starts = {command[:2]: command.hex() for command in band.commands if command[0] == 2}
    words = [band.address, DATA, HEART_RATE, CONTROL, *starts.values()]
    eventually(lambda: not band.connected)
    with subprocess.Popen([sys.executable, "-c", _LISTENER, *words]) as process:
        try:
            eventually(lambda: len(band.streams) == len(starts))
            print(f"bleak alone, on the same streams: {share_of_a_core(process.pid):.2%} of a core")
        finally:
            process.kill()


def replay(heartauth: Heartauth) -> None:
    import neurokit2

    for path, theirs in ((_WRIST, neurokit2.ppg_process), (_STRAP, neurokit2.ecg_process)):
        wearer = Wearer.recorded(source := corpora.folder() / path)
        length_s = len(wearer.heart) / wearer.rate_hz
        heartauth("enroll", "replayed", "--replace", "--source", source, "--duration", 300)
        pairs = [[replayed(heartauth, source, s)[0] for s in (length_s, 10)] for _ in range(7)]
        whole_s, start_s = np.median(pairs, axis=0)
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            theirs(wearer.heart, int(wearer.rate_hz))
        print(
            f"replay of {path}: {(length_s - 10) / (whole_s - start_s):.0f} times real time after "
            f"{start_s:.1f} s of start-up; {theirs.__name__} "
            f"{length_s / (time.perf_counter() - began):.0f} times"
        )
    heartauth("enroll", "replayed", "--replace", "--source", "sim:alice", "--duration", 300)
    _, megabytes = replayed(heartauth, "sim:alice", 24 * 3600)
    quarter = megabytes[len(megabytes) // 4]
    print(f"24 hours: {quarter:.0f} MB after a quarter, {max(megabytes):.0f} MB at most")


def replayed(heartauth: Heartauth, source: object, length_s: float) -> tuple[float, list[float]]:
    began, megabytes = time.perf_counter(), []
    process = heartauth.start("monitor", "replayed", "--source", source, "--duration", length_s)
    while process.poll() is None:
        with suppress(OSError):
            megabytes += filter(None, usage(process.pid)[1:])
        time.sleep(0.01)
    assert process.returncode == 0
    return time.perf_counter() - began, megabytes


def main() -> None:
    compileall.compile_dir(Path(heartauthd.__file__).parent, quiet=1)  # As an installer does.
    windows()
    shortcuts()
    side_by_side(
        "--help, beside importing typer and rich",
        command(PROGRAMS / "heartauth", "--help"),
        command(sys.executable, "-c", "import typer, rich"),
        30,
    )
    wrist = Angel(Wearer.recorded(corpora.folder() / _WRIST, 120))
    for band in (H10(Wearer.recorded(corpora.folder() / _STRAP)), wrist):
        with scene() as here:
            daemon(here, band)
    with scene() as here:
        replay(here.heartauth)


if __name__ == "__main__":
    main()
