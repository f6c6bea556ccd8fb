"""`Templates.learn`, for a caller that knows nothing of wears and so goes by the date alone."""

import time
from collections.abc import Sequence

from heartauthd.common.vocabulary import Kind, LearningDay
from heartauthd.matching import templates as module
from heartauthd.signals.samples import Window
from heartauthd.store.enrolments import Description
from heartauthd.trust.device.pacing import day_of_offer


def learn(templates: module.Templates, description: Description, windows: Sequence[Window]) -> bool:
    day = _day(templates.load(description).description, time.time())
    return day is not None and templates.offer(description, windows, day)


def due_to_learn(description: Description, now: float) -> bool:
    day = _day(description, now)
    return day is not None and day.number > description.learning_day.number


def _day(description: Description, now: float) -> LearningDay | None:
    day_s = getattr(module, "LEARN_EVERY_S")  # noqa: B009 (an old name, which a program may set)
    lasting = description.sensor.kind is Kind.ECG
    return day_of_offer(description.learning_day, now, lasting, True, day_s)
