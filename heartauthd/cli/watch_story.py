"""The demo's day with a Bangle.js 2. The watch is simulated, and the trust machine is real."""

import itertools
import struct
from collections.abc import Callable, Iterable
from dataclasses import replace

from heartauthd.bluetooth.bangle import messages
from heartauthd.cli.narration import DESK_DBM, KITCHEN_DBM, changed, happened, heading
from heartauthd.common.vocabulary import Abilities, Kind, Level
from heartauthd.common.words import plainly
from heartauthd.matching.observer import Observer
from heartauthd.matching.templates import Templates
from heartauthd.sensing.dry_run import DryRun
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.sensing.wording import words
from heartauthd.signals.samples import Event
from heartauthd.sources.simulator import simulate, walking
from heartauthd.trust import effects, events
from heartauthd.trust.callers import Caller, Screens
from heartauthd.trust.device.wear_key import signature
from heartauthd.trust.reasons import Proof
from heartauthd.trust.sessions import Session

_SESSION = Session("1", "owner", remote=False, active=True, kind="user", type="wayland")


class _SimulatedWatch:
    """It stands in for the program on the watch. Its wearer approves every request."""

    def __init__(self) -> None:
        self.wear, self.key = 1, b""
        self.screens: list[str] = []
        self._hear: Callable[[messages.Report | messages.Answer], None] = lambda _: None
        self._answers: list[messages.Answer] = []

    def listen(self, hear: Callable[[messages.Report | messages.Answer], None]) -> None:
        self._hear = hear

    def order(self, order: messages.Order) -> None:
        match order:
            case messages.Key(_, key):
                self.key = struct.pack("<8i", *key)
            case messages.Check(nonce):
                self._sign(Proof.CHECK, nonce)
            case messages.Unlock(nonce):
                self.screens.append("buzzes, and names the machine")
                self._sign(Proof.UNLOCK, nonce)
            case messages.Approve(nonce, who):
                self.screens.append(f"shows that {who} is asking, and they press its button")
                self._sign(Proof.APPROVE, nonce)

    async def uninstall(self) -> str:
        return "A simulated watch has no program to take off."

    def report(self) -> None:
        self._hear(messages.Report(self.wear, "off", 0, 0, b"", b""))
        while self._answers:
            self._hear(self._answers.pop(0))

    def _sign(self, proof: Proof, nonce: str) -> None:
        self._answers.append(messages.Answer(nonce, signature(self.key, proof, nonce)))


class _Day:
    def __init__(self, templates: Templates) -> None:
        method, background = templates.everyday(Kind.PPG)
        self.owner, self.watch = simulate("owner", Kind.PPG), _SimulatedWatch()
        heart = HeartReader(method, background, Level.STANDARD)
        self.run = run = DryRun(heart, Abilities(keeps_wear=True), since=0)
        run.vouch_next = False
        run.senses.talk_to(self.watch, lambda: run.machine.now)
        self._observer = Observer(method, replace(self.owner.sensor, keeps_wear=True))
        self._prompts = itertools.count(1)

    def live(self, signal: Iterable[Event], dbm: int = DESK_DBM) -> None:
        for step in (step for event in signal for step in self._observer.feed(event)):
            changes = list(self.run.play([step]))
            self.watch.report()
            self.run.sense(self.run.machine.now, events.StrengthRead(dbm))
            for change in (*changes, *self.run.changes()):
                changed(change)

    def ask(self, service: str = "swaylock") -> None:
        run, prompt, is_sudo = self.run, next(self._prompts), service == "sudo"
        now, caller = run.machine.now, Caller("owner", service, is_sudo, session=_SESSION)
        asked = events.Asked(
            prompt, events.Action.UNLOCK, is_sudo, (service, ""), needs_tap=is_sudo
        )
        run.tell(now, asked)
        run.tell(now, events.Gathered(prompt, caller, Screens([_SESSION]), None, False))
        self.watch.report()
        while self.watch.screens:
            happened(now, f"the watch {self.watch.screens.pop(0)}")
        answer, what = run.answer, "sudo" if is_sudo else "unlock"
        if isinstance(answer, effects.Refuse):
            happened(now, f"{what} refused: {plainly(words(answer.doubt))}")
        elif isinstance(answer, effects.Grant):
            happened(now, f"{what} granted")


def tell(templates: Templates) -> None:
    day = _Day(templates)
    signal = day.owner.events
    heading("1. The owner puts the watch on, and comes to the lock screen")
    day.live(signal(0, 20))
    day.ask()
    heading("2. They type the password once, and the watch gets a key")
    day.run.vouch()
    day.live(signal(20, 40))
    day.ask()
    heading("3. They run sudo")
    day.ask("sudo")
    heading("4. They go to lunch, and someone presses Enter")
    day.live(walking(signal(60, 20)), KITCHEN_DBM)
    day.ask()
    heading("5. An hour later they are back, and press Enter")
    day.live(signal(3700, 15))
    day.ask()
    heading("6. They take the watch off, which erases the key, and someone else puts it on")
    day.watch.wear, day.watch.key = 0, b""
    day.live(signal(3715, 5))
    day.watch.wear = 2
    day.live(simulate("stranger", Kind.PPG).events(3720, 20))
    day.ask()
