"""The demo's story. Every outcome in it is decided by the product's own code, as it runs."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from heartauthd.cli.passkey_story import Website
from heartauthd.common import keyholder
from heartauthd.common.errors import Refused
from heartauthd.common.locations import Home
from heartauthd.common.parameters import EnrolParameters, VerifyParameters
from heartauthd.common.status import Change
from heartauthd.common.text import say
from heartauthd.common.vocabulary import Abilities, Kind, Level
from heartauthd.daemon.local import Local
from heartauthd.daemon.server.table import StandAlone
from heartauthd.ipc.protocol import Enroll, Verify
from heartauthd.matching.observer import Observer
from heartauthd.sensing.dry_run import DryRun
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.signals.samples import Event, Samples
from heartauthd.sources.simulator import simulate, walking
from heartauthd.sources.source import play
from heartauthd.trust.events import RateReported, StrengthRead, WatchReported

_DESK_DBM, _KITCHEN_DBM = -55, -85
_PROMPTS = {"swaylock": "unlock", "sudo": "sudo", "gdm-password": "PAM login"}


class _Day:
    """The owner's machine, which follows one device on the simulator's clock."""

    def __init__(self, folder: Path, kind: Kind, keeps_wear: bool = False) -> None:
        self.owner = simulate("owner", kind)
        self.stranger = simulate("stranger", kind)
        self.local = Local(Home.at(folder))
        sensor = replace(self.owner.sensor, keeps_wear=keeps_wear)
        method, background = self.local.templates.default_method(kind)
        self.run = DryRun(HeartReader(method, background, Level.STANDARD), sensor.can, since=0)
        self.run.vouch_next = False
        self._observer = Observer(method, sensor)

    def enrol(self, method: str) -> str:
        """Returns what a match by that method is worth."""
        source = play(self.owner.sensor, self.owner.events(), endless=True)
        enrolled = StandAlone(self.local).run(Enroll(EnrolParameters("owner", method)), source)
        say(f"   enrolled with {method}, from {enrolled.summary.seconds:.0f} s of signal")
        return enrolled.worth

    def verify_both(self) -> None:
        for name, person in (("owner", self.owner), ("stranger", self.stranger)):
            source = play(person.sensor, person.events(600), endless=True)
            verdict = StandAlone(self.local).run(Verify(VerifyParameters("owner")), source)
            say(f"   {name}: {verdict.decision} after {verdict.seconds:.0f} s ({verdict.reason})")

    def live(self, signal: Iterable[Event], dbm: int = _DESK_DBM) -> None:
        for event in signal:
            for step in self._observer.feed(event):
                _say_changes(self.run.play([step]))
                self._hear_device()
                self.run.sense(self.run.now, StrengthRead(dbm))
                _say_changes(self.run.changes())

    def press_enter(self, service: str = "swaylock") -> None:
        self.run.ask(service, is_root=service != "swaylock")
        self._hear_device()
        _say_answer(self.run, _PROMPTS[service])

    def _hear_device(self) -> None:
        """A strap or a band sends only its signal."""


class _WatchDay(_Day):
    """This also stands in for the program on the watch. Its wearer approves every request."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder, Kind.PPG, keeps_wear=True)
        self.run.on_order = self._obey
        self.wear_number = 1  # 0 while it is off the wrist.
        self.key = b""
        self._answers: list[keyholder.Answer] = []

    def approve(self, title: str, detail: str) -> None:
        self.run.ask_approval(title, detail)
        self._hear_device()
        if self.run.refusal:
            raise Refused(self.run.refusal)

    def _obey(self, order: keyholder.Order) -> None:
        match order:
            case keyholder.GiveKey(_, key):
                self.key = key
            case keyholder.Challenge(proof, nonce, _, title):
                if proof is keyholder.Proof.UNLOCK:
                    happened(self.run.now, "the watch buzzes, and names the machine")
                elif proof is keyholder.Proof.APPROVE:
                    shown = f"the watch shows that {title} is asking, and they press its button"
                    happened(self.run.now, shown)
                signature = keyholder.signature(self.key, proof, nonce)
                self._answers.append(keyholder.Answer(nonce, signature))

    def _hear_device(self) -> None:
        wear = keyholder.WearReport(self.wear_number, keyholder.WearEnd.TAKEN_OFF)
        self.run.sense(self.run.now, WatchReported(wear))
        while self._answers:
            self.run.sense(self.run.now, WatchReported(self._answers.pop(0)))


def tell() -> None:
    say("Everyone here is simulated. This shows how heartauth behaves, not how accurate it is.")
    with TemporaryDirectory(prefix="heartauth-demo-") as folder:
        heading("A DAY WITH A BANGLE.JS 2 WATCH")
        _with_a_watch(_WatchDay(Path(folder, "watch")))
        heading("A DAY WITH A CHEST STRAP, WHOSE ECG TELLS PEOPLE APART")
        _with_a_strap(_Day(Path(folder, "strap"), Kind.ECG))
        heading("A DAY WITH A SPORTS WATCH, WHICH ONLY BROADCASTS ITS HEART RATE")
        _with_a_sports_watch()
        heading(
            "THE ORIGINAL DESIGN: A WRISTBAND'S PULSE, AC/DCT AND A RANDOM FOREST (SANTOS 2016)"
        )
        _with_a_wristband(_Day(Path(folder, "wristband"), Kind.PPG))


def _with_a_watch(day: _WatchDay) -> None:
    signal = day.owner.events
    heading("1. The owner puts the watch on, and comes to the lock screen")
    day.live(signal(0, 20))
    day.press_enter()
    heading("2. They type the password once, and the watch gets a key")
    day.run.vouch()
    day.live(signal(20, 40))
    day.press_enter()
    heading("3. They run sudo, add a passkey to a website, and sign in with it")
    day.press_enter("sudo")
    site = Website(day.local.database, day.approve)
    happened(day.run.now, site.register())
    happened(day.run.now, site.sign_in())
    heading("4. They go to lunch, and someone presses Enter")
    day.live(walking(signal(60, 20)), _KITCHEN_DBM)
    day.press_enter()
    heading("5. An hour later they are back, and press Enter")
    day.live(signal(3700, 15))
    day.press_enter()
    heading("6. They take the watch off, which erases the key, and someone else puts it on")
    day.wear_number = 0
    day.key = b""
    day.live(signal(3715, 5))
    day.wear_number = 2
    day.live(day.stranger.events(3720, 20))
    day.press_enter()
    happened(day.run.now, site.sign_in())


def _with_a_strap(day: _Day) -> None:
    signal = day.owner.events
    heading("1. The owner enrols with an ECG strap")
    worth = day.enrol("beats")
    heading("2. Both try to verify as the owner")
    day.verify_both()
    heading("3. The owner puts the strap on, and comes to the lock screen")
    day.live(signal(0, 20))
    day.press_enter()
    heading("4. They type the password once")
    day.run.vouch()
    day.live(signal(20, 100))
    day.press_enter()
    heading("5. They walk to the kitchen, still in radio range, and someone presses Enter")
    day.live(walking(signal(120, 20)), _KITCHEN_DBM)
    day.live(signal(140, 30), _KITCHEN_DBM)
    day.press_enter()
    heading("6. They walk back and sit down")
    day.live(walking(signal(170, 20)), _KITCHEN_DBM)
    day.live(signal(190, 10))
    day.press_enter()
    heading("7. They go out of range, and come back nine minutes later")
    day.live(signal(720, 60))
    day.press_enter()
    heading("8. A stranger takes the strap over, without a break")
    day.live(day.stranger.events(780, 60))
    day.press_enter()
    heading(f"On real recordings: {worth}")


def _with_a_sports_watch() -> None:
    heading("1. The owner types the password, presses Enter later, and then takes the watch off")
    run = DryRun(None, Abilities.of(waveform=False, motion=False))
    run.connect()
    for now in range(60):
        run.sense(now, RateReported(70 if now < 30 else 0))
        if now == 5:
            run.vouch()
        _say_changes(run.changes())
        if now == 10:
            run.ask()
            _say_answer(run, "unlock")


def _with_a_wristband(day: _Day) -> None:
    signal = day.owner.events
    heading("1. The owner enrols: still seconds pass the motion gate and the FIR filters")
    worth = day.enrol("acdct")
    heading("2. Both try to verify as the owner, and the forest judges their AC/DCT features")
    day.verify_both()
    heading("3. A pulse is too weak to log in by itself, so PAM asks for the password")
    day.live(signal(0, 20))
    day.press_enter("gdm-password")
    heading("4. The password vouches for this wear. From then on PAM lets them in without it")
    day.run.vouch()
    day.live(signal(20, 60))
    day.press_enter("gdm-password")
    heading("5. They take the band off, and leave it on the desk")
    day.live(_without_a_pulse(signal(80, 60)))
    day.press_enter("gdm-password")
    heading(f"On real recordings: {worth}")


def _without_a_pulse(events: Iterable[Event]) -> Iterator[Event]:
    for event in events:
        if isinstance(event, Samples):
            event = replace(event, values=np.zeros_like(event.values))
        yield event


def heading(text: str) -> None:
    say()
    say(text)


def happened(time_s: float, text: str) -> None:
    say(f"   {time_s:5.0f} s  {text}")


def _say_changes(changes: Iterable[Change]) -> None:
    for change in changes:
        lock = "; the session locks" if change.state == "locked" else ""
        happened(change.time, f"{change.state}: {change.reason}{lock}")


def _say_answer(run: DryRun, prompt: str) -> None:
    happened(run.now, f"{prompt} refused: {run.refusal}" if run.refusal else f"{prompt} granted")
