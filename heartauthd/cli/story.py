"""The demo's story. Every outcome in it is decided by the product's own code, as it runs."""

from collections.abc import Iterable
from pathlib import Path

from heartauthd.cli import watch_story
from heartauthd.cli.narration import DESK_DBM, KITCHEN_DBM, changed, happened, heading
from heartauthd.cli.terminal import say
from heartauthd.common.locations import Home
from heartauthd.common.parameters import EnrolParameters, VerifyParameters
from heartauthd.common.vocabulary import Abilities, Kind, Level
from heartauthd.common.words import plainly
from heartauthd.daemon.local import Local
from heartauthd.matching.observer import Observer
from heartauthd.sensing.dry_run import DryRun
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.sensing.wording import words
from heartauthd.signals.samples import Event
from heartauthd.sources.simulator import simulate, walking
from heartauthd.sources.source import play
from heartauthd.trust.events import RateReported, StrengthRead


async def tell(folder: Path) -> None:
    local = Local(Home.at(folder))
    owner, stranger = simulate("owner", Kind.ECG), simulate("stranger", Kind.ECG)
    say("Everyone here is simulated. This shows how heartauth behaves, not how accurate it is.")

    heading("A DAY WITH A BANGLE.JS 2 WATCH")
    watch_story.tell(local.templates)

    heading("A DAY WITH A CHEST STRAP, WHOSE ECG TELLS PEOPLE APART")
    heading("1. The owner enrols with an ECG strap")
    source = play(owner.sensor, owner.events(), endless=True)
    enrolled = await local.enrol(EnrolParameters("owner"), source, lambda _: None)
    say(f"   enrolled from {enrolled.summary.seconds:.0f} s of signal")

    heading("2. Both try to verify as the owner")
    for name, person in (("owner", owner), ("stranger", stranger)):
        source = play(person.sensor, person.events(600), endless=True)
        verdict = await local.verify(VerifyParameters("owner"), source, lambda _: None)
        why = plainly(verdict.reason)
        say(f"   {name}: {verdict.decision} after {verdict.seconds:.0f} s ({why})")

    method, background = local.templates.everyday(Kind.ECG)
    run = DryRun(HeartReader(method, background, Level.STANDARD), owner.sensor.can, since=0)
    run.vouch_next, observer = False, Observer(method, owner.sensor)

    def live_through(events: Iterable[Event], dbm: int = DESK_DBM) -> None:
        for step in (step for event in events for step in observer.feed(event)):
            for change in run.play([step]):
                changed(change)
            run.sense(run.machine.now, StrengthRead(dbm))

    heading("3. The owner puts the strap on, and comes to the lock screen")
    live_through(owner.events(0, 20))
    _try_to_unlock(run)
    heading("4. They type the password once")
    run.vouch()
    live_through(owner.events(20, 100))
    _try_to_unlock(run)
    heading("5. They walk to the kitchen, still in radio range, and someone presses Enter")
    live_through(walking(owner.events(120, 20)), KITCHEN_DBM)
    live_through(owner.events(140, 30), KITCHEN_DBM)
    _try_to_unlock(run)
    heading("6. They walk back and sit down")
    live_through(walking(owner.events(170, 20)), KITCHEN_DBM)
    live_through(owner.events(190, 10))
    _try_to_unlock(run)
    heading("7. They go out of range, and come back nine minutes later")
    live_through(owner.events(720, 60))
    _try_to_unlock(run)
    heading("8. A stranger takes the strap over, without a break")
    live_through(stranger.events(780, 60))
    _try_to_unlock(run)
    heading("9. On another day they wear only a sports watch that broadcasts its heart rate")
    _with_a_watch()
    say()
    say(f"On real recordings: {enrolled.worth}")


def _with_a_watch() -> None:
    run = DryRun(None, Abilities.of(waveform=False, motion=False))
    run.connect()
    for now in range(60):
        run.sense(now, RateReported(70 if now < 30 else 0))  # They take it off.
        if now == 5:
            run.vouch()
        for change in run.changes():
            changed(change)
        if now == 10:
            _try_to_unlock(run)


def _try_to_unlock(run: DryRun) -> None:
    ((_, doubt),) = run.machine.doubts()
    answer = f"refused: {plainly(words(doubt))}" if doubt else "granted"
    happened(run.machine.now, f"unlock {answer}")
