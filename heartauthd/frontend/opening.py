"""Turns a command's arguments into a user, a source, and whoever does the work."""

import asyncio
import os
import pwd
from collections.abc import Coroutine, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from heartauthd.common import groups
from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.locations import Home
from heartauthd.common.parameters import Live, checked_user, is_address
from heartauthd.common.results import Summary
from heartauthd.common.text import note
from heartauthd.common.vocabulary import Kind
from heartauthd.ipc.client import Backend, Client, daemon_runs

if TYPE_CHECKING:
    from heartauthd.matching.enroller import CohortRows
    from heartauthd.signals.samples import Event
    from heartauthd.sources.source import Recording, Source

# A simulated probe starts later than any enrolment ends, or it would be the very same signal.
SIMULATED_PROBE_S = 3600.0
# A signal that arrives just before a wait begins is noticed only when that wait ends.
_LOOK_FOR_INTERRUPT_S = 0.2
T = TypeVar("T")


def user_or_caller(user: str | None) -> str:
    if user is not None:
        return checked_user(user)
    if os.geteuid() == 0 and (
        invoker := os.environ.get("SUDO_USER") or os.environ.get("DOAS_USER")
    ):
        return checked_user(invoker)
    try:
        return pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        raise BadInput(f"uid {os.getuid()} has no name", "Name the user.") from None


def sudo_caller() -> tuple[int, int] | None:
    """The uid and gid of whoever became root to run this command."""
    if os.geteuid():
        return None
    with suppress(KeyError, ValueError):
        return int(os.environ["SUDO_UID"]), int(os.environ["SUDO_GID"])
    with suppress(KeyError):
        account = pwd.getpwnam(user_or_caller(None))
        return account.pw_uid, account.pw_gid
    return None


def warn_unless_account(user: str) -> None:
    """Only a warning: a directory service may know the name later."""
    if not groups.exists(user):
        note(
            f"warning: this machine has no account named {user!r}, so the device will unlock "
            "and lock nothing"
        )


def backend(cohort: "CohortRows | None" = None) -> Backend:
    """The daemon if it runs, and else this process with the caller's own store."""
    home = Home.for_commands()
    if daemon_runs(home.socket):
        if cohort:
            raise BadInput(
                "--cohort is for stand-alone use: such a template never grants a login",
                "Set HEARTAUTH_HOME to a folder of your own.",
            )
        return Client(home.socket)
    from heartauthd.daemon.local import Local
    from heartauthd.daemon.server.table import StandAlone

    return StandAlone(Local(stand_alone_home()), cohort)


def stand_alone_home() -> Home:
    """Where the machine has a store, no command falls back on the caller's own unasked: a
    `remove` there would look done, and revoke nothing."""
    home, machine = Home.for_commands(), Home.system()
    if not os.environ.get("HEARTAUTH_HOME") and machine.data.exists():
        raise Unavailable(
            f"the daemon is not running, and only it opens this machine's store in {machine.data}",
            "Run `sudo systemctl start heartauthd`. To work on a store of your own instead, set "
            f"HEARTAUTH_HOME={home.data}.",
        )
    return home


def daemon() -> Client:
    path = Home.for_commands().socket
    if not daemon_runs(path):
        remedy = "Run `sudo heartauth start`; if you have, `sudo systemctl start heartauthd`."
        raise Unavailable(f"the daemon is not running at {path}", remedy)
    return Client(path)


def finish(work: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`, but also where a loop is running already, as in a notebook."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        return _finish_in_a_thread(work)
    return asyncio.run(work)


def _finish_in_a_thread(work: Coroutine[Any, Any, T]) -> T:
    wanted = Future[None]()

    async def while_wanted() -> T:
        task = asyncio.create_task(work)
        asyncio.wrap_future(wanted).add_done_callback(lambda _: task.cancel())
        return await task

    with ThreadPoolExecutor(1) as thread:
        try:
            outcome = thread.submit(asyncio.run, while_wanted())
            while not outcome.done():
                wait([outcome], _LOOK_FOR_INTERRUPT_S)
            return outcome.result()
        finally:
            wanted.cancel()  # After an interrupt, the work must end and let its device go.


@dataclass(frozen=True)
class SourceChoice:
    text: str
    profile: str | None = None
    start_s: float | None = None
    duration_s: float | None = None
    channel: str | None = None
    rate_hz: float | None = None
    signal: Kind | None = None
    quiet: bool = False
    time: str | None = None

    @property
    def is_live(self) -> bool:
        if self.text.strip().lower().partition(":")[0] == "ble":
            return True
        return is_address(self.text) and not Path(self.text).exists()

    @property
    def is_simulated(self) -> bool:
        return self.text.startswith("sim:")

    def live(self) -> Live:
        cuts = {self.start_s, self.duration_s}
        if cuts | {self.channel, self.rate_hz, self.signal, self.time} != {None}:
            raise BadInput(
                "--start, --duration, --channel, --rate, --signal and --time are for recordings"
            )
        names_none = self.text.strip().lower() == "ble"
        return Live(None if names_none else self.text, self.profile)

    def as_probe(self) -> "SourceChoice":
        later = self.is_simulated and self.start_s is None
        return replace(self, start_s=SIMULATED_PROBE_S) if later else self

    def open(self, enrolled: Sequence[Summary] = ()) -> "tuple[Live | None, Source | None]":
        """A request's `live`, or else its upload."""
        return (self.live(), None) if self.is_live else (None, self.recorded(enrolled))

    def recorded(self, enrolled: Sequence[Summary] = ()) -> "Source":
        from heartauthd.sources.source import play

        recording = self.recording(enrolled)
        endless = self.is_simulated and self.duration_s is None
        return play(recording.sensor, self.events(recording), endless)

    def recording(self, enrolled: Sequence[Summary] = ()) -> "Recording":
        """Of several kinds or leads, the enrolled one is taken unless --channel says otherwise."""
        from heartauthd.bluetooth.profiles import Catalogue
        from heartauthd.recordings import Selection, open_recording
        from heartauthd.signals.samples import Sensor

        if not self.text:
            raise BadInput("--source is empty")
        enrolled = [summary for summary in enrolled if summary.has_template]
        first = min(enrolled, key=lambda summary: summary.address is not None, default=None)
        like = Sensor("", first.kind, first.channels, has_motion=False) if first else None
        profile = (
            Catalogue.load(Home.for_commands().profiles).get(self.profile) if self.profile else None
        )
        if self.is_simulated:
            recording = self._simulated(
                profile.heart.kind if profile else like.kind if like else Kind.PPG
            )
        else:
            selection = Selection(self.channel, self.rate_hz, like, self.signal, self.time)
            recording = open_recording(Path(self.text), selection)
            if not self.quiet and (inferred := recording.describe()):
                note(inferred)
        if profile:
            sensor = replace(recording.sensor, gate=profile.gate.bounds(), profile=self.profile)
            return replace(recording, sensor=sensor)
        return recording

    def events(self, recording: "Recording") -> Iterator["Event"]:
        from heartauthd.signals.samples import Samples

        empty, said = True, "" if self.quiet else recording.describe()
        try:
            for event in recording.events(self.start_s or 0.0, self.duration_s or inf):
                empty = empty and not isinstance(event, Samples)
                yield event
        finally:
            if not self.quiet and (by_now := recording.describe()) != said:
                note(by_now)  # More was put right, far into a long file.
        if empty and self.start_s:
            raise BadInput(f"{self.text} has no signal at --start {self.start_s:g}")

    def _simulated(self, usual: Kind) -> "Recording":
        from heartauthd.sources.limits import check_length
        from heartauthd.sources.simulator import simulate

        if not self.text[4:]:
            raise BadInput("the simulator needs a name, as in sim:alice")
        if self.channel and self.channel.lower() not in tuple(Kind):
            raise BadInput(f"the simulator has no channel {self.channel!r}", "It has: ecg, ppg.")
        check_length("--duration", self.duration_s or 0)
        return simulate(
            self.text[4:], Kind(self.channel.lower()) if self.channel else self.signal or usual
        )
