"""Gives a tracker what it needs of a stored enrolment."""

from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Level
from heartauthd.continuous.morphologies import Morphologies, every_beat
from heartauthd.continuous.pulse_tracker import PulseTracker
from heartauthd.continuous.tracker import Tracker
from heartauthd.matching.enrolment import reread
from heartauthd.matching.templates import Templates
from heartauthd.signals.repeats import RepeatWatch
from heartauthd.store.enrolments import Description
from heartauthd.trust.wear import Lockout


def new_tracker(
    templates: Templates,
    description: Description,
    lockout: Lockout,
    level: Level,
    detect_replay: bool = False,
) -> Tracker:
    kind = description.sensor.kind
    tracker = Tracker(*templates.everyday(kind), lockout, level)
    tracker.repeats = RepeatWatch(kind) if detect_replay else None
    load_enrolment(templates, tracker, description)
    return tracker


def tracker_for(
    templates: Templates, description: Description, lockout: Lockout, level: Level
) -> PulseTracker:
    """For a bound device."""
    if description.sensor.lock_only:
        return PulseTracker(lockout)
    return new_tracker(templates, description, lockout, level, detect_replay=True)


def load_enrolment(templates: Templates, tracker: Tracker, description: Description) -> None:
    """It gets the template only if measured error rates allow that to replace a password."""
    enrolment = templates.load(description)
    windows = [window for sitting in enrolment.sittings for window in sitting.windows]
    matcher = templates.matcher_of(enrolment) if description.method == DEFAULT_METHOD else None
    tracker.enrolled = matcher if matcher and matcher.background.strong else None
    if description.sensor.kind is Kind.ECG:
        morphologies = Morphologies()
        # Each third window of what was learned: there may be a dozen sittings, and they overlap.
        read = [w for s in enrolment.sittings for w in s.windows[:: 3 if s.learned else 1]]
        for reading in reread(tracker.method, read):
            morphologies.add(every_beat(tracker.method, reading))
        tracker.enrolled_beats = morphologies.beats
        tracker.days_learnt = enrolment.description.days_learnt
    if tracker.repeats:
        tracker.repeats.remember(windows)
