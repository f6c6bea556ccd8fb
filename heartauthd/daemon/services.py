"""What the devices share."""

from collections.abc import Callable
from dataclasses import dataclass

from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.brokers.asking import Records, Strength


@dataclass(frozen=True)
class Radio:
    """What it takes to link a device: the profiles, and the two brokers."""

    catalogue: Callable[[], Catalogue]
    records: Records
    strength: Strength
