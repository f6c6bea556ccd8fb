"""How much of each of three LEDs comes back from the skin.

Arms differ in it far more than one arm does over a day, so it adds to the odds of a pulse wave.
"""

from collections.abc import Sequence

import numpy as np

from heartauthd.matching.method import Arrays, Sitting
from heartauthd.signals.samples import Floats, Window

LIGHT, LEDS = "light", 3
# A level that wanders less than this is held there by the device, and is the same on everyone.
_MIN_WANDER = 0.002
_NONE = np.full(LEDS, np.nan)


def levels_of(window: Window) -> Floats | None:
    """Their logarithms. None from another sensor, or one that filters its level away."""
    if window.values.shape[1] != LEDS:
        return None
    levels = window.values.mean(axis=0)
    return np.log(levels) if (levels > 5 * window.values.std(axis=0)).all() else None


def _each(sitting: Sitting) -> Floats:
    return np.array([_NONE if o.light is None else o.light for o in sitting])


def accumulate(observations: Sitting) -> Floats:
    return _each(observations).cumsum(axis=0) / np.arange(1, len(observations) + 1)[:, None]


def template(sittings: Sequence[Sitting]) -> Arrays:
    """One row for each sitting whose level is the arm's own."""
    rows = [each.mean(axis=0) for each in map(_each, sittings) if _wanders(each)]
    return {LIGHT: np.array(rows)} if rows else {}


def _wanders(levels: Floats) -> bool:
    """By the quartiles, so that one jolt of the arm does not count."""
    low, high = np.quantile(levels.mean(axis=1), (0.25, 0.75))
    return bool(high - low >= _MIN_WANDER)


def odds(known: Floats, limits: Floats, evidence: Floats) -> Floats:
    """`limits` are the usual change of all three together and of each beside the others, and the
    lowest and highest odds that they add."""
    together, apart, lowest, highest = limits
    change = evidence[:, None] - known
    common = change.mean(axis=2, keepdims=True)
    separate = np.square((change - common) / apart).sum(axis=2)
    distance = np.square(common[..., 0] / together) + separate
    return np.asarray(np.nan_to_num(np.maximum(highest - distance.min(axis=1) / 2, lowest)))
