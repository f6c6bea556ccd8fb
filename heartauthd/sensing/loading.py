"""Turns a stored enrolment and the settings into what a reader and the trust machine need."""

from heartauthd.common.config import Config
from heartauthd.common.vocabulary import DEFAULT_METHOD, Kind, Level
from heartauthd.matching.observer import readings_of
from heartauthd.matching.templates import Templates, origin_of
from heartauthd.sensing.continuity import beat_shapes
from heartauthd.sensing.heart_reader import HeartReader
from heartauthd.signals.repeats import RepeatMonitor
from heartauthd.store.enrolments import Description
from heartauthd.trust.events import Settings, TemplateLoaded
from heartauthd.trust.reasons import Why


def settings_of(config: Config, user: str) -> Settings:
    """Where the user's own settings cannot be told, the general ones say when to lock."""
    own, admitted = config.for_user(user), config.admits(user)
    block_reason = None
    if admitted is False:
        block_reason = Why.EXCLUDED
    elif own is None or admitted is None:
        block_reason = Why.GROUPS_UNKNOWN
    return Settings(
        own or config.general, config.locks(user), config.lock.pause_needs_password, block_reason
    )


def reader_for(
    templates: Templates, description: Description, level: Level, live: bool
) -> tuple[HeartReader | None, TemplateLoaded]:
    """Only a `live` device is watched for signal that it has sent before."""
    if not description.sensor.can.gives_waveform:
        return None, TemplateLoaded()
    kind = description.sensor.kind
    reader = HeartReader(
        *templates.default_method(kind, origin_of(templates.load(description))), level
    )
    reader.repeats = RepeatMonitor(kind) if live and not description.sensor.keeps_wear else None
    return reader, load_template(templates, reader, description)


def load_template(
    templates: Templates, reader: HeartReader, description: Description
) -> TemplateLoaded:
    """ECG always gets a template, for a second factor. A match with it can replace the password
    only if the user enrolled with the default method, and its measured error rates allow that."""
    if description.sensor.keeps_wear:  # Its wear goes by a key, and never by a match.
        return TemplateLoaded()
    enrolment = templates.load(description)
    is_ecg = description.sensor.kind is Kind.ECG
    own = templates.matcher(enrolment) if description.method == DEFAULT_METHOD else None
    is_strong = bool(own and own.background.strong)
    if is_strong:
        reader.enrolled = own
    else:
        reader.enrolled = templates.default_matcher(enrolment) if is_ecg else None
    if is_ecg:
        # Each third window of what was learned: there may be a dozen sittings, and they overlap.
        read = [window for sitting in enrolment.sittings for window in sitting]
        read += [window for sitting in enrolment.learned for window in sitting[::3]]
        reader.enrolled_beats = beat_shapes(reader.method, readings_of(reader.method, read))
        reader.days_learnt = enrolment.description.days_learnt
    if reader.repeats:
        reader.repeats.remember(enrolment.windows)
    return TemplateLoaded(is_strong, is_ecg, enrolment.description.learning_day)
