"""Takes our program off a watch."""

from heartauthd.common.errors import HeartauthError
from heartauthd.signals.samples import Sensor
from heartauthd.sources.source import Source

BY_HAND = 'To take it off by hand, delete "heartauth" as you would any other app of the watch.'


async def uninstall(source: Source, sensor: Sensor) -> str:
    """A watch that cannot be reached, such as a lost one, must not stop its removal."""
    try:
        async with source as stream:
            assert stream.keeper
            return await stream.keeper.uninstall()
    except HeartauthError as error:
        return f"heartauth's program is still on {sensor.label}: {error.cause}. {BY_HAND}"
