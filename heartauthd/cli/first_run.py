"""`heartauth start`. Each step looks at what is there, so a second run goes on from the first."""

import asyncio
import os
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

import typer

from heartauthd.bluetooth import discovery
from heartauthd.bluetooth.errors import NoService
from heartauthd.bluetooth.profiles import LOCK_ONLY, Catalogue
from heartauthd.cli import enrolment, passkeys, scope, terminal, verification
from heartauthd.common import edits, groups
from heartauthd.common.errors import BadInput, Exit, HeartauthError, NotEnoughSignal, Refused
from heartauthd.common.locations import Home
from heartauthd.common.parameters import EnrolParameters, Live, VerifyParameters
from heartauthd.common.results import Summary
from heartauthd.common.status import DeviceStatus, Status
from heartauthd.common.text import note, plain, say
from heartauthd.common.vocabulary import UNPAIRED, Abilities, Decision, Kind, Level, Mode
from heartauthd.daemon.local import Local
from heartauthd.install import autostart, desktop, lock_setting, selinux, service
from heartauthd.install.installation import Installation
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Client, daemon_runs
from heartauthd.pam import files as pam_files

_SCAN_S = 6.0
_MAX_FITTING_S = 180.0
_MAX_LINKING_S = 10.0
# A strap that has just been connected can take half a minute to send.
_MAX_PULSE_WAIT_S = 60.0
_POLL_S = 0.25
_AGAIN = "Run `sudo heartauth start` to go on."
_ENABLE = "sudo heartauth pam enable SERVICE"
_BEFORE_A_WATCH = (
    "The watch talks to one device at a time. While you are logged in here and within range, it "
    "gets no new messages from your phone; it keeps the ones it has, and your phone has it again "
    "when you leave or run `heartauth pause`.",
    "Put the watch on. It will show a code to type here.",
)


class FirstRun:
    def __init__(self, user: str, live: Live, root: Path, yes: bool, verbose: bool) -> None:
        self._user = user
        self._live = live
        self._root = root
        self._yes = yes
        self._verbose = verbose
        self._home = Home.for_daemon()
        self._daemon = Client(self._home.socket)

    def run(self) -> None:
        """Up to the heading of the last step, which is `doctor`."""
        if os.geteuid():
            raise Refused("setting up needs root", "Run `sudo heartauth start`.")
        if not self._yes and not sys.stdin.isatty():
            raise BadInput("start asks questions, and has no terminal", "--yes takes the defaults.")
        groups.check_exists(self._user)
        installation = Installation.checked()
        say(f"Setting heartauth up for {self._user}. Your password keeps working.")
        try:
            _step("1. The service")
            self._install(installation)
            _step("2. Your wearable")
            summary, is_new = self._enrolment()
            _step("3. A first match")
            self._first_match(summary, is_new)
            _step("4. Login and lock screen")
            self._enable(installation.helper, summary.can.proves_wear)
            _step("5. Locking when you leave")
            self._lock(installation.programs / "heartauth")
            self._offer_passkeys(summary)
        except (KeyboardInterrupt, typer.Abort):
            note(self._named(f"Stopped; the steps that are done stay done. {_AGAIN}"))
            raise typer.Exit(130) from None
        _step("6. A check of every part")

    def _named(self, advice: str) -> str:
        return terminal.naming(self._user, advice)

    def _ask(self, question: str, default: bool = True) -> bool:
        if self._yes:
            say(f"{question} {'yes' if default else 'no'}")
            return default
        return typer.confirm(plain(question), default)

    def _ask_or_stop(
        self, question: str, default: bool = True, code: Exit = Exit.BAD_INPUT
    ) -> None:
        if not self._ask(question, default):
            note(self._named(f"Stopped. {_AGAIN}"))
            raise typer.Exit(code)

    def _install(self, installation: Installation) -> None:
        planned = service.installation(self._root, installation)
        if planned or not daemon_runs(self._home.socket):
            if self._verbose:
                for edit in planned:
                    say(next(edit.shown()))
            elif planned:
                say(f"It takes {len(planned)} files; `heartauth setup --dry-run` shows them.")
            self._ask_or_stop("Install and start the service?" if planned else "Start the service?")
            service.install(self._root, planned)
        elif selinux.is_missing(self._root, self._home.socket):
            self._ask_or_stop("SELinux lacks heartauth's current rules. Load its module?")
            service.install(self._root, [])
        self._daemon.run(protocol.Hello())
        say("It is running.")

    def _enrolment(self) -> tuple[Summary, bool]:
        """The enrolment to go on with, and whether it was made or paired just now."""
        held = self._daemon.run(protocol.List(self._user))
        for summary in sorted(held, key=lambda summary: not summary.can.proves_wear):
            is_meant = summary.address and self._live.address in (None, summary.address)
            if is_meant and not summary.imported:
                return self._revisit(summary)
        return self._first_time(held), True

    def _revisit(self, summary: Summary) -> tuple[Summary, bool]:
        say(self._named(f"{summary.source} is enrolled. `sudo heartauth enroll --add` adds to it."))
        waiting = self._wait_for(summary, lambda d: d.connected or bool(d.fault), _MAX_LINKING_S)
        _, device = asyncio.run(waiting)
        if not (device and device.bind_again):
            return summary, False
        say(f"It must be paired again: {device.fault or device.reason}.")
        self._ask_or_stop("Put it on. Pair it again now?", code=Exit.UNAVAILABLE)
        return self._enrol(Live(summary.address), Mode.ADD), True

    def _first_time(self, held: Sequence[Summary]) -> Summary:
        imported = [summary for summary in held if summary.imported]
        for summary in imported:
            say(f"{summary.source} {UNPAIRED}.")
        live, profile = self._find(imported)
        can = Catalogue.load(self._home.profiles).get(profile).can
        mode = Mode.ADD if held else Mode.NEW
        if any(summary.profile == profile for summary in imported):
            say("There is no need to enrol again. Once it is paired, sit still for a few seconds.")
            return self._enrol(live, mode)
        if can.keeps_wear:  # It can do without a clear pulse, so there is no fit to wait for.
            for line in _BEFORE_A_WATCH:
                say(line)
            return self._enrol(live, mode)
        try:
            self._fit(live)
        except NoService as error:
            if not error.broadcasts:
                raise
            say(f"{error.cause}. Its maker's app can update that.")
            self._ask_or_stop("Use it for the lock alone meanwhile?", code=Exit.UNAVAILABLE)
            live = Live(live.address, LOCK_ONLY)
            can = Abilities.of(waveform=False, motion=False)
        if can.gives_waveform:
            question = "The fit is good. Enrol now? It takes a minute or two of sitting still."
            self._ask_or_stop(question)
        summary = self._enrol(live, mode)
        invitation = "A strap never sits the same twice. Put it on anew and enrol once more?"
        if summary.kind is Kind.ECG and self._ask(invitation, default=False):
            self._ask_or_stop("Take the strap off and put it on anew. Ready?")
            summary = self._enrol(live, Mode.ADD)
        return summary

    def _fit(self, live: Live) -> None:
        source = Local(Home.for_commands()).connect(live, (), may_pair=True)
        if not asyncio.run(scope.show(source, _MAX_FITTING_S, until_clear=True)):
            advice = "Wet a strap's electrodes, or tighten a band."
            raise NotEnoughSignal("the pulse did not become clear", f"{advice} {_AGAIN}")

    def _find(self, imported: Sequence[Summary]) -> tuple[Live, str]:
        """A device and its profile. Never one that the daemon has bound, and may be linked to."""
        say("Put it on, and disconnect it from your phone. Looking for it ...")
        catalogue = Catalogue.load(self._home.profiles)
        taken = {s.address for s in self._daemon.run(protocol.List()) if not s.imported}
        own = {summary.address: summary.profile for summary in imported}
        found = asyncio.run(discovery.scan(_SCAN_S))
        profiles = {s.address: catalogue.recognise(s.name, s.services) for s in found} | own
        if self._live.address:
            found = [seen for seen in found if seen.address == self._live.address]
        else:
            found = [seen for seen in found if profiles[seen.address]]
        if not found:
            raise discovery.none_in_range()
        if not (free := [seen for seen in found if seen.address not in taken]):
            raise Refused(f"{found[0].address} is another user's")
        known = [seen for seen in free if seen.address in own]
        best = known[:1] or discovery.fullest(free, catalogue) or free
        if self._yes and len(best) > 1:  # The nearer may be a neighbour's.
            raise discovery.several_in_range(best)
        for seen in best + [seen for seen in free if seen not in best]:
            name = self._live.profile or profiles[seen.address] or LOCK_ONLY
            can = catalogue.get(name).can
            question = "Is it yours, and may it be paired?" if can.proves_wear else "Is it yours?"
            if self._ask(f"Found {seen.name or 'a wearable'} at {seen.address}. {question}"):
                return Live(seen.address, self._live.profile), name
        raise BadInput("no wearable was chosen", _AGAIN)

    def _enrol(self, live: Live, mode: Mode) -> Summary:
        order = EnrolParameters(self._user, None, mode)
        request = protocol.Enroll(order, live, answers=True, judges=terminal.can_judge(self._yes))
        with terminal.signal_progress() as on_progress:
            enrolled = self._daemon.run(request, None, on_progress, terminal.asker(self._yes))
        enrolment.show(enrolled, self._verbose)
        return enrolled.summary

    async def _wait_for(
        self, summary: Summary, is_settled: Callable[[DeviceStatus], bool], max_s: float
    ) -> tuple[Status, DeviceStatus | None]:
        """Waits for an enrolled device only while waiting can help. None if the daemon lacks it."""
        deadline = time.monotonic() + max_s
        waking = None
        while True:
            status = await self._daemon.ask(protocol.Status(self._user))
            device = next((d for d in status.devices if d.address == summary.address), None)
            is_hopeless = status.paused or time.monotonic() >= deadline
            if is_hopeless or not device or device.bind_again or is_settled(device):
                return status, device  # `asyncio.run` cancels the waking.
            waking = waking or asyncio.create_task(self._wake(device.address))
            await asyncio.sleep(_POLL_S)

    async def _wake(self, address: str) -> None:
        """The daemon looks for a device at once, and has it stream, when someone listens to it."""
        with suppress(HeartauthError):
            async with self._daemon.listen(protocol.Signal(self._user, Live(address))) as stream:
                async for _ in stream.events:
                    pass

    def _obstacle(self, summary: Summary, needs_pulse: bool, is_new: bool) -> str | None:
        """Why the device does not work now, and what to do. Only a new one's link is awaited."""

        def is_settled(device: DeviceStatus) -> bool:
            if not device.connected:
                return not is_new
            return bool(device.heart_rate_bpm) or not needs_pulse

        status, device = asyncio.run(self._wait_for(summary, is_settled, _MAX_PULSE_WAIT_S))
        if status.paused:
            return (
                "heartauth is paused, so it does not use the device. `heartauth resume` ends that."
            )
        if device is None:
            return "The daemon cannot use this enrolment. `journalctl -u heartauthd` says why."
        if device.connected and is_settled(device):
            return None
        if device.fault:
            return f"The device cannot be used: {device.fault}. {device.remedy or ''}".strip()
        if not device.connected:
            return (
                f"{device.model} is not connected. Put it on, and disconnect it from your phone. "
                "For a new device, add --source ble:ADDRESS."
            )
        return f"{device.model} shows no pulse. Wet a strap's electrodes, or tighten a band."

    def _first_match(self, summary: Summary, is_new: bool) -> None:
        """A failure stops by default only for ECG: PPG often fails, and never logs in by itself."""
        needs_match = summary.can.gives_waveform and not summary.can.keeps_wear
        ecg = needs_match and summary.kind is Kind.ECG
        if needs_match:
            say("Sit still, with the device on.")
        if obstacle := self._obstacle(summary, needs_match, is_new):
            say(self._named(obstacle))
            self._ask_or_stop("Go on without trying it?", default=not ecg, code=Exit.UNAVAILABLE)
            return
        if not summary.can.gives_waveform:
            return say("None is needed: this device only locks.")
        if summary.can.keeps_wear:
            return say("None is needed: it proves by a key that it has stayed on you.")
        order = VerifyParameters(self._user, Level.STANDARD if ecg else Level.LENIENT)
        request = protocol.Verify(order, Live(summary.address))
        with terminal.signal_progress() as on_progress:
            verdict = self._daemon.run(request, None, on_progress)
        say(f"{verdict.decision} after {verdict.seconds:.0f} s: {verdict.reason}")
        if self._verbose:
            verification.show_worth(verdict)
        if verdict.decision is not Decision.MATCH:
            say(self._named("Seat the device well; `sudo heartauth enroll --add` teaches it more."))
            code = verification.EXITS[verdict.decision]
            self._ask_or_stop("Go on without a match?", default=not ecg, code=code)

    def _enable(self, helper: Path, unlocks: bool) -> None:
        """For a device that only locks, PAM has only to tell heartauth of the password."""
        enabled = pam_files.enabled_services(self._root)
        found = desktop.services_in_use(self._root, (each.name for each in desktop.processes()))
        for name, role in (dict.fromkeys(enabled, "enabled earlier") | found).items():
            words = enabled.get(name, ["unlock"] if unlocks else [])
            action, *flags = pam_files.choices_in(words)
            try:
                planned, advice = pam_files.enabling(self._root, name, helper, action, *flags)
            except BadInput as error:
                note(f"{name} is left as it is: {error}")
                continue
            say(f"{name}: {role}{'' if planned else '; nothing to change'}")
            if name in found and unlocks and not action:
                say(f"To let the device unlock it too: sudo heartauth pam enable {name}")
            if not planned:
                continue
            for line in advice:
                say(line)
            edits.show(planned)
            if self._ask(f"Make these changes to {name}?"):
                edits.apply(planned)
            else:
                say(f"{name} is left as it is.")
        if not pam_files.enabled_services(self._root):
            lost = "nothing unlocks by the device" if unlocks else "the lock cannot be armed"
            say(f"No login or lock screen uses heartauth, so {lost}. To change that: {_ENABLE}")
        elif unlocks:
            say(f"For another service, such as sudo: {_ENABLE}")

    def _lock(self, program: Path) -> None:
        planned = lock_setting.switching(self._home.config, self._user, on=True)
        edits.show(planned)
        if planned and not self._ask("Lock your session when you leave?"):
            later = "`sudo heartauth lock on` turns the lock on later."
            return say(f"Nothing is changed. {self._named(later)}")
        lock_setting.switch(self._home.config, self._user, on=True)
        self._daemon.run(protocol.Reload())
        status = self._daemon.run(protocol.Status(self._user))
        if not status.lock:
            return say(f"The lock is still off: see the settings in {self._home.config.parent}.")
        if status.paused:
            until = self._named("`heartauth resume`")
            say(f"The continuous lock is on, but locks nothing until {until}.")
        elif pam_files.enabled_services(self._root):
            say("The continuous lock is on. Type your password once while you wear the device.")
        else:
            say(f"The continuous lock is on, but no password can arm it until you run: {_ENABLE}")
        autostart.set_up_guard(self._user, self._root, program, self._ask)

    def _offer_passkeys(self, summary: Summary) -> None:
        has_a_private_link = summary.bonded or summary.can.keeps_wear
        if not (summary.can.confirms and has_a_private_link):
            return
        if lock_setting.reasons_on(self._home.config, self._user, "passkeys"):
            return
        question = "Also sign in to websites and SSH with the wearable (passkeys)?"
        if self._ask(question, default=False):
            passkeys.on(self._user)


def _step(title: str) -> None:
    say()
    say(title)
