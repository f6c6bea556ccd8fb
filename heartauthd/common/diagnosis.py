"""What trying a device showed, for `doctor --report`. It holds no heart signal and no key."""

from msgspec import Struct


class Leg(Struct):
    """One step of connecting. `took_s` is None while it goes on."""

    name: str
    at_s: float
    took_s: float | None = None
    error: str = ""


class Traffic(Struct):
    """The notifications of one characteristic."""

    name: str
    packets: int = 0
    octets: int = 0
    seconds: float = 0.0
    longest_gap_s: float = 0.0
    # Twice as long as the mean interval up to then, or longer.
    gaps: int = 0


class Journey(Struct):
    """One try at a link, from the search to its end."""

    model: str = ""
    stages: list[Leg] = []
    traffic: list[Traffic] = []
    firmware: str = ""
    advertised_dbm: int | None = None
    # What BlueZ says of the device, such as the type of its address.
    traits: list[str] = []
    # Whether there was a link at all, and whether it did its job for a while.
    came_up: bool = False
    was_of_use: bool = False
    ending: str = ""


class Reception(Struct, frozen=True):
    """What arrived in some seconds of listening."""

    seconds: float
    samples: int
    # How often samples were missing between two packets.
    holes: int
    strengths_dbm: list[int]


class Diagnosis(Struct, frozen=True):
    """`journeys` are the latest tries, oldest first."""

    journeys: list[Journey]
    reception: Reception | None = None
    fault: str = ""
