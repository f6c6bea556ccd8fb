"""The demo's story. Every outcome in it is decided by the product's own code, as it runs."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from heartauthd.cli import watch_story
from heartauthd.cli.demo import DESK_DBM, KITCHEN_DBM, changed, happened, heading
from heartauthd.cli.terminal import say
from heartauthd.common.locations import Home
from heartauthd.common.parameters import EnrolParameters, VerifyParameters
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
from heartauthd.trust.events import RateReported, StrengthRead


class _Desk:
    """The owner's machine, which follows one device on the simulator's clock."""

    def __init__(self, local: Local, kind: Kind) -> None:
        self.owner = simulate("owner", kind)
        self.stranger = simulate("stranger", kind)
        self._backend = StandAlone(local)
        method, background = local.templates.everyday(kind)
        heart = HeartReader(method, background, Level.STANDARD)
        self.run = DryRun(heart, self.owner.sensor.can, since=0)
        self.run.vouch_next = False
        self._observer = Observer(method, self.owner.sensor)

    async def enrol(self, method: str) -> str:
        """Returns what a match by that method is worth."""
        source = play(self.owner.sensor, self.owner.events(), endless=True)
        enrolled = await self._backend.ask(Enroll(EnrolParameters("owner", method)), source)
        say(f"   enrolled with {method}, from {enrolled.summary.seconds:.0f} s of signal")
        return enrolled.worth

    async def verify_both(self) -> None:
        for name, person in (("owner", self.owner), ("stranger", self.stranger)):
            source = play(person.sensor, person.events(600), endless=True)
            verdict = await self._backend.ask(Verify(VerifyParameters("owner")), source)
            say(f"   {name}: {verdict.decision} after {verdict.seconds:.0f} s ({verdict.reason})")

    def live(self, events: Iterable[Event], dbm: int = DESK_DBM) -> None:
        for step in (step for event in events for step in self._observer.feed(event)):
            for change in self.run.play([step]):
                changed(change)
            self.run.sense(self.run.now, StrengthRead(dbm))


async def tell(folder: Path) -> None:
    say("Everyone here is simulated. This shows how heartauth behaves, not how accurate it is.")
    heading("A DAY WITH A BANGLE.JS 2 WATCH")
    watch_story.tell(Local(Home.at(folder / "watch")).templates)
    heading("A DAY WITH A CHEST STRAP, WHOSE ECG TELLS PEOPLE APART")
    await _with_a_strap(_Desk(Local(Home.at(folder / "strap")), Kind.ECG))
    heading("A DAY WITH A SPORTS WATCH, WHICH ONLY BROADCASTS ITS HEART RATE")
    _with_a_sports_watch()
    heading("THE ORIGINAL DESIGN: A WRISTBAND'S PULSE, AC/DCT AND A RANDOM FOREST (SANTOS 2016)")
    await _with_a_wristband(_Desk(Local(Home.at(folder / "wristband")), Kind.PPG))


async def _with_a_strap(desk: _Desk) -> None:
    signal = desk.owner.events
    heading("1. The owner enrols with an ECG strap")
    worth = await desk.enrol("beats")
    heading("2. Both try to verify as the owner")
    await desk.verify_both()
    heading("3. The owner puts the strap on, and comes to the lock screen")
    desk.live(signal(0, 20))
    _press_enter(desk.run)
    heading("4. They type the password once")
    desk.run.vouch()
    desk.live(signal(20, 100))
    _press_enter(desk.run)
    heading("5. They walk to the kitchen, still in radio range, and someone presses Enter")
    desk.live(walking(signal(120, 20)), KITCHEN_DBM)
    desk.live(signal(140, 30), KITCHEN_DBM)
    _press_enter(desk.run)
    heading("6. They walk back and sit down")
    desk.live(walking(signal(170, 20)), KITCHEN_DBM)
    desk.live(signal(190, 10))
    _press_enter(desk.run)
    heading("7. They go out of range, and come back nine minutes later")
    desk.live(signal(720, 60))
    _press_enter(desk.run)
    heading("8. A stranger takes the strap over, without a break")
    desk.live(desk.stranger.events(780, 60))
    _press_enter(desk.run)
    heading(f"On real recordings: {worth}")


def _with_a_sports_watch() -> None:
    heading("1. The owner types the password, presses Enter later, and then takes the watch off")
    run = DryRun(None, Abilities.of(waveform=False, motion=False))
    run.connect()
    for now in range(60):
        run.sense(now, RateReported(70 if now < 30 else 0))
        if now == 5:
            run.vouch()
        for change in run.changes():
            changed(change)
        if now == 10:
            _press_enter(run)


async def _with_a_wristband(desk: _Desk) -> None:
    signal = desk.owner.events
    heading("1. The owner enrols: still seconds pass the motion gate and the FIR filters")
    worth = await desk.enrol("acdct")
    heading("2. Both try to verify as the owner, and the forest judges their AC/DCT features")
    await desk.verify_both()
    heading("3. A pulse is too weak to log in by itself, so PAM asks for the password")
    desk.live(signal(0, 20))
    _press_enter(desk.run, "PAM login", "gdm-password")
    heading("4. The password vouches for this wear. From then on PAM lets them in without it")
    desk.run.vouch()
    desk.live(signal(20, 60))
    _press_enter(desk.run, "PAM login", "gdm-password")
    heading("5. They take the band off, and leave it on the desk")
    desk.live(_without_a_pulse(signal(80, 60)))
    _press_enter(desk.run, "PAM login", "gdm-password")
    heading(f"On real recordings: {worth}")


def _without_a_pulse(events: Iterable[Event]) -> Iterator[Event]:
    for event in events:
        if isinstance(event, Samples):
            event = replace(event, values=np.zeros_like(event.values))
        yield event


def _press_enter(run: DryRun, what: str = "unlock", service: str = "swaylock") -> None:
    refusal = run.ask(service, is_root=service == "gdm-password")
    happened(run.now, f"{what} refused: {refusal}" if refusal else f"{what} granted")
