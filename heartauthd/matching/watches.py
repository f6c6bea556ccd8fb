"""What enrolment and removal do differently for a watch that runs our program."""

from heartauthd.bluetooth.bangle.messages import BY_HAND
from heartauthd.common.errors import HeartauthError, NotEnoughSignal
from heartauthd.matching.observer import Tally
from heartauthd.signals.pulse import Flaw
from heartauthd.signals.samples import Sensor
from heartauthd.sources.source import Source

NO_TEMPLATE = "It unlocks and locks without a template. `sudo heartauth enroll --add` can make one."


def check_worn(sensor: Sensor, tally: Tally) -> None:
    if not tally.usable_s and tally.shortfall() is Flaw.FLAT:
        raise NotEnoughSignal(f"{sensor.label} is not on a wrist", "Put it on, and try again.")


def without_template(sensor: Sensor, tally: Tally, has_earlier: bool) -> str:
    """What its owner is told when its pulse is too poor to enrol. Raises if it was not worn."""
    check_worn(sensor, tally)
    if has_earlier:
        return "Its pulse was too unclear to add to your template, which stays as it was."
    lost = (
        "Its pulse was too unclear for a template, so `verify` and `identify` will not work with "
        "it until `sudo heartauth enroll --add` succeeds. Unlocking and locking need no template."
    )
    none = " They do need a few seconds of clear pulse, and none was found: tighten the strap."
    return lost + none * (not tally.usable_s)


async def uninstall(source: Source, sensor: Sensor) -> str:
    """A watch that cannot be reached, such as a lost one, must not stop its removal."""
    try:
        async with source as stream:
            assert stream.keeper
            return await stream.keeper.uninstall()
    except HeartauthError as error:
        return f"heartauth's program is still on {sensor.label}: {error.cause}. {BY_HAND}"
