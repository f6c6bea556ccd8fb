"""What trying a device showed. It holds no heart signal."""

from msgspec import Struct


class Diagnosis(Struct, frozen=True):
    address: str
    profile: str
