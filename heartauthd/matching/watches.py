"""What enrolment and removal do differently for a watch that runs our program."""

from heartauthd.common.errors import HeartauthError
from heartauthd.common.results import Ask, Question
from heartauthd.matching.observer import Tally
from heartauthd.signals.pulse import Flaw
from heartauthd.signals.samples import Sensor
from heartauthd.sources.source import Source

NO_TEMPLATE = "It unlocks and locks without a template. `sudo heartauth enroll --add` can make one."
BY_HAND = 'To take it off by hand, delete "heartauth" as you would any other app of the watch.'
_OFFER = (
    "The watch is ready to unlock and lock. Only `heartauth verify` and `identify` need to know "
    "your pulse. Enrol it now, by resting your arm for a minute?"
)


async def wants_sitting(ask: Ask | None) -> bool:
    """A program that cannot be asked has called `enroll` for a template, and gets one."""
    return ask is None or await ask(Question("offer", _OFFER)) == "yes"


def too_unclear(tally: Tally, has_template: bool) -> str:
    """What the owner is told when the sitting was of no use."""
    if has_template:
        return "Its pulse was too unclear to add to your template, which stays as it was."
    is_off = not tally.usable_s and tally.shortfall() is Flaw.FLAT
    cause = "It is not on a wrist" if is_off else "Its pulse was too unclear"
    return (
        f"{cause}, so `verify` and `identify` will not work with it until "
        "`sudo heartauth enroll --add` makes a template. Unlocking and locking need none."
    )


async def uninstall(source: Source, sensor: Sensor) -> str:
    """A watch that cannot be reached, such as a lost one, must not stop its removal."""
    try:
        async with source as stream:
            assert stream.keeper
            return await stream.keeper.uninstall()
    except HeartauthError as error:
        return f"heartauth's program is still on {sensor.label}: {error.cause}. {BY_HAND}"
