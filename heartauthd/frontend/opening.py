"""Turns a command's arguments into a user, a source, and whoever does the work."""

import os
import pwd
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import TYPE_CHECKING

from heartauthd.common import groups
from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.locations import Home
from heartauthd.common.parameters import Live, VerifyParameters, checked_user, is_address
from heartauthd.common.results import Identity, Summary, Verdict
from heartauthd.common.text import note
from heartauthd.common.vocabulary import Kind, Level
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Backend, Client, OnNews, running_daemon

if TYPE_CHECKING:
    from heartauthd.matching.enrolment import CohortRows
    from heartauthd.signals.samples import Event
    from heartauthd.sources.source import Recording, Source

# A simulated probe starts later than any enrolment ends, or it would be the very same signal.
_SIMULATED_PROBE_S = 3600.0


def user_or_caller(user: str | None) -> str:
    if user is not None:
        return checked_user(user)
    invoker = os.environ.get("SUDO_USER") or os.environ.get("DOAS_USER")
    if invoker and os.geteuid() == 0:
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
    if client := running_daemon(home):
        if cohort:
            raise BadInput(
                "--cohort is for stand-alone use: such a template never grants a login",
                "Set HEARTAUTH_HOME to a folder of your own.",
            )
        return client
    from heartauthd.daemon.local import Local
    from heartauthd.daemon.server.table import StandAlone

    return StandAlone(Local.stand_alone(home), cohort)


def daemon() -> Client:
    home = Home.for_commands()
    if client := running_daemon(home):
        return client
    remedy = "Run `sudo heartauth start`; if you have, `sudo systemctl start heartauthd`."
    raise Unavailable(f"the daemon is not running at {home.socket}", remedy)


def verify(
    order: VerifyParameters, choice: "SourceChoice", on_progress: OnNews | None = None
) -> Verdict:
    server = backend()
    live, upload = choice.as_probe().open(server.run(protocol.List(order.user)))
    return server.run(protocol.Verify(order, live), upload, on_progress)


def identify(choice: "SourceChoice", level: Level | None) -> Identity:
    if choice.is_live:
        raise BadInput("identify needs one recording")
    server = backend()
    upload = choice.as_probe().recorded(server.run(protocol.List()))
    return server.run(protocol.Identify(level), upload)


@dataclass(frozen=True)
class SourceChoice:
    text: str
    profile: str | None = None
    start_s: float | None = None
    duration_s: float | None = None
    channel: str | None = None
    rate_hz: float | None = None
    signal: Kind | None = None
    time: str | None = None
    quiet: bool = False

    @property
    def is_live(self) -> bool:
        if self.text.strip().lower().partition(":")[0] == "ble":
            return True
        return is_address(self.text) and not Path(self.text).exists()

    @property
    def is_simulated(self) -> bool:
        return self.text.startswith("sim:")

    def live(self) -> Live:
        flags = (self.start_s, self.duration_s, self.channel, self.rate_hz, self.signal, self.time)
        if any(flag is not None for flag in flags):
            raise BadInput(
                "--start, --duration, --channel, --rate, --signal and --time are for recordings"
            )
        names_none = self.text.strip().lower() == "ble"
        return Live(None if names_none else self.text, self.profile)

    def as_probe(self) -> "SourceChoice":
        later = self.is_simulated and self.start_s is None
        return replace(self, start_s=_SIMULATED_PROBE_S) if later else self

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
        kind = first.kind if first else Kind.PPG
        profile = None
        if self.profile:
            profile = Catalogue.load(Home.for_commands().profiles).get(self.profile)
            kind = profile.heart.kind
        if self.is_simulated:
            recording = self._simulated(self.signal or kind)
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

        empty = True
        said = "" if self.quiet else recording.describe()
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

        name = self.text.removeprefix("sim:")
        if not name:
            raise BadInput("the simulator needs a name, as in sim:alice")
        if self.channel and self.channel.lower() not in tuple(Kind):
            raise BadInput(f"the simulator has no channel {self.channel!r}", "It has: ecg, ppg.")
        check_length("--duration", self.duration_s or 0)
        return simulate(name, Kind(self.channel.lower()) if self.channel else usual)
