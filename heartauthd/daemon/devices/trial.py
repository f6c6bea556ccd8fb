"""Tries the bound devices for `doctor --report`, over the daemon's own links, so no wear ends."""

import asyncio
from collections.abc import Iterable

from heartauthd.bluetooth import trial
from heartauthd.common.diagnosis import Diagnosis
from heartauthd.common.errors import HeartauthError
from heartauthd.daemon.devices.bound import BoundDevice
from heartauthd.daemon.devices.sharing import listen_to_any

_PAUSED = "heartauth is paused, so the device was not tried. Run `heartauth resume`."
# Longer than a search, the longest pause between two tries, and a slow start.
_WAIT_FOR_LINK_S = 30.0


async def of_all(devices: Iterable[BoundDevice]) -> list[Diagnosis]:
    return await asyncio.gather(*map(_of, devices))


async def _of(device: BoundDevice) -> Diagnosis:
    connector, reception, fault = device.connector, None, _PAUSED
    if not connector.is_paused:
        try:
            async with listen_to_any([device], _WAIT_FOR_LINK_S) as stream:
                reception, fault = await trial.listen(stream, connector.adapter), ""
        except HeartauthError as error:
            fault = str(error)
    return Diagnosis(list(connector.journeys), reception, fault)
