"""What BlueZ's own records show to stand against a bound device, even while that is away."""

from heartauthd.bluetooth import bonds
from heartauthd.bluetooth.bluez import ADAPTER, BlueZ
from heartauthd.bluetooth.link import check_subscriptions
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers.asking import Records
from heartauthd.common.errors import HeartauthError
from heartauthd.signals.samples import Device


async def known_to(
    bluez: BlueZ, records: Records, device: Device, catalogue: Catalogue
) -> HeartauthError | None:
    if not await bluez.objects(ADAPTER):  # Its bonds have gone with it, and the scan will say so.
        return None
    try:
        profile = catalogue.get(device.profile)
        label = f"{profile.model} {device.address}"
        bonds.check_secret(device, profile, label)
        path = next(iter(await bluez.paths_of(device.address)), "")
        if path:
            await check_subscriptions(bluez, path, profile, label)
        await bonds.Bond(bluez, records, path, device).checked(device, label)
    except HeartauthError as error:
        return error
    return None
