"""Tries the bound devices for `doctor --report`."""

from collections.abc import Iterable

from heartauthd.common.diagnosis import Diagnosis
from heartauthd.daemon.devices.bound import BoundDevice


async def of_all(devices: Iterable[BoundDevice]) -> list[Diagnosis]:
    return [Diagnosis(each.device.address, each.device.profile) for each in devices]
