"""The demo's day with a Bangle.js 2. The watch is simulated, and the trust machine is real."""

from collections.abc import Callable, Iterable
from dataclasses import replace

from heartauthd.cli.demo import DESK_DBM, KITCHEN_DBM, changed, happened, heading
from heartauthd.cli.passkey_story import Website
from heartauthd.common import keyholder
from heartauthd.common.errors import Refused
from heartauthd.common.keyholder import Proof
from heartauthd.common.vocabulary import Abilities, Kind, Level
from heartauthd.matching.observer import Observer
from heartauthd.matching.templates import Templates
from heartauthd.sensing.dry_run import DryRun
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.signals.samples import Event
from heartauthd.sources.simulator import simulate, walking
from heartauthd.trust import events


class _SimulatedWatch:
    """It stands in for the program on the watch. Its wearer approves every request."""

    def __init__(self) -> None:
        self.wear = 1
        self.key = b""
        self.screens: list[str] = []
        self._hear: Callable[[keyholder.Report], None] = lambda _: None
        self._answers: list[keyholder.Answer] = []

    def listen(self, hear: Callable[[keyholder.Report], None]) -> None:
        self._hear = hear

    def order(self, order: keyholder.Order) -> None:
        match order:
            case keyholder.GiveKey(_, key):
                self.key = key
            case keyholder.Challenge(proof, nonce, _, title):
                if proof is Proof.UNLOCK:
                    self.screens.append("buzzes, and names the machine")
                elif proof is Proof.APPROVE:
                    self.screens.append(f"shows that {title} is asking, and they press its button")
                signature = keyholder.signature(self.key, proof, nonce)
                self._answers.append(keyholder.Answer(nonce, signature))

    async def keep(self) -> None:
        """It has no set-up to undo."""

    async def uninstall(self) -> str:
        return "A simulated watch has no program to take off."

    def report(self) -> None:
        self._hear(keyholder.WearReport(self.wear, keyholder.WearEnd.TAKEN_OFF))
        while self._answers:
            self._hear(self._answers.pop(0))


class _Day:
    def __init__(self, templates: Templates) -> None:
        method, background = templates.everyday(Kind.PPG)
        self.owner = simulate("owner", Kind.PPG)
        self.watch = _SimulatedWatch()
        heart = HeartReader(method, background, Level.STANDARD)
        self.run = DryRun(heart, Abilities(keeps_wear=True), since=0)
        self.run.vouch_next = False
        self.run.reader.begin_stream(self.watch, lambda: self.run.now)
        self._observer = Observer(method, replace(self.owner.sensor, keeps_wear=True))

    def live(self, signal: Iterable[Event], dbm: int = DESK_DBM) -> None:
        for step in (step for event in signal for step in self._observer.feed(event)):
            changes = list(self.run.play([step]))
            self.watch.report()
            self.run.sense(self.run.now, events.StrengthRead(dbm))
            for change in (*changes, *self.run.changes()):
                changed(change)

    def ask(self, service: str = "swaylock") -> None:
        run, what = self.run, "sudo" if service == "sudo" else "unlock"
        run.ask(service, is_root=service == "sudo")
        self._let_watch_answer()
        happened(run.now, f"{what} refused: {run.refusal}" if run.refusal else f"{what} granted")

    def approve(self, title: str, detail: str) -> None:
        self.run.ask_approval(title, detail)
        self._let_watch_answer()
        if self.run.refusal:
            raise Refused(self.run.refusal)

    def _let_watch_answer(self) -> None:
        self.watch.report()
        while self.watch.screens:
            happened(self.run.now, f"the watch {self.watch.screens.pop(0)}")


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
    heading("3. They run sudo, add a passkey to a website, and sign in with it")
    day.ask("sudo")
    site = Website(templates.enrolments.database, day.approve)
    happened(day.run.now, site.register())
    happened(day.run.now, site.sign_in())
    heading("4. They go to lunch, and someone presses Enter")
    day.live(walking(signal(60, 20)), KITCHEN_DBM)
    day.ask()
    heading("5. An hour later they are back, and press Enter")
    day.live(signal(3700, 15))
    day.ask()
    heading("6. They take the watch off, which erases the key, and someone else puts it on")
    day.watch.wear = 0
    day.watch.key = b""
    day.live(signal(3715, 5))
    day.watch.wear = 2
    day.live(simulate("stranger", Kind.PPG).events(3720, 20))
    day.ask()
    happened(day.run.now, site.sign_in())
