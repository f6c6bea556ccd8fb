"""The inside of an export file: one user's signal and passkeys, as MessagePack.

It has structures of its own, so that no bond, level or count can come along with a change to the
store's. Every value is bounded, since the daemon reads it.
"""

from collections.abc import Sequence
from typing import Annotated, Literal, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, Struct

from heartauthd.common.errors import BadInput
from heartauthd.common.passkeys import MAX_PASSKEYS
from heartauthd.common.vocabulary import ADDRESS, MAX_EXPORT_BYTES, NO_METHOD, Kind
from heartauthd.signals.samples import Device, Sensor, Window
from heartauthd.store.enrolments import Description, Enrolment
from heartauthd.store.passkeys import Passkey

_Text = Annotated[str, Meta(max_length=4096)]
_Seconds = Annotated[float, Meta(ge=-1e11, le=1e11)]
_Days = Annotated[tuple[Annotated[int, Meta(ge=-1000, le=10**6)], ...], Meta(max_length=64)]
_MIN_WINDOW_S, _MAX_WINDOW_S = 1.0, 60.0
_MAX_VALUE = 1e34
_Secret = Annotated[bytes, Meta(min_length=32, max_length=32)]
_Name = Annotated[str, Meta(max_length=128)]
_ES256 = -7
_P256_ORDER = 0xFFFFFFFF00000000FFFFFFFFFFFFFFFFBCE6FAADA7179E84F3B9CAC2FC632551
_Shape = TypeVar("_Shape")


class _Window(Struct, frozen=True):
    """`values` are little-endian float32, row after row, less each channel's level."""

    start_s: _Seconds
    rate_hz: Annotated[float, Meta(ge=18, le=11_000)]
    fresh_s: _Seconds
    levels: tuple[Annotated[float, Meta(gt=-_MAX_VALUE, lt=_MAX_VALUE)], ...]
    values: bytes


_Sitting = Annotated[list[_Window], Meta(min_length=1, max_length=2000)]


class _Device(Struct, frozen=True):
    address: Annotated[str, Meta(pattern=rf"\A{ADDRESS.pattern}\Z")]
    keeps_wear: bool


class _Enrolment(Struct, frozen=True):
    label: _Text
    kind: Kind
    channels: Annotated[tuple[_Text, ...], Meta(max_length=64)]
    has_motion: bool
    simulated: bool
    profile: _Text | None
    device: _Device | None
    method: _Text
    sittings: Annotated[list[_Sitting], Meta(max_length=6)]
    learned: Annotated[list[_Sitting], Meta(max_length=64)]
    # As in `Description`. Learning goes on from the day on which it left off.
    days: _Days
    offers: _Days
    learned_time: _Seconds
    day_span_s: _Seconds


class _Passkey(Struct, frozen=True):
    """As `Passkey`."""

    credential_id: Annotated[bytes, Meta(min_length=16, max_length=16)]
    site: Annotated[str, Meta(min_length=1, max_length=253)]
    user_id: Annotated[bytes, Meta(min_length=1, max_length=64)]
    name: _Name
    display_name: _Name
    algorithm: Literal[-7, -8]
    private_key: _Secret
    hmac_secret: _Secret
    discoverable: bool
    cred_protect: Literal[1, 2, 3]
    created_time: Annotated[float, Meta(ge=0, le=1e11)]
    used_time: Annotated[float, Meta(ge=0, le=1e11)] | None


class _Whose(Struct, frozen=True):
    user: _Text
    # Only in version 2.
    passkeys: Annotated[list[_Passkey], Meta(max_length=MAX_PASSKEYS)] = []


class _Contents(_Whose, frozen=True, kw_only=True):
    enrolments: Annotated[list[_Enrolment], Meta(max_length=64)]


def encode(user: str, enrolments: Sequence[Enrolment], passkeys: Sequence[Passkey]) -> bytes:
    """Candidates stay behind: nothing has shown yet that they are the user's."""
    keys = msgspec.convert(passkeys, list[_Passkey], from_attributes=True)
    signal = [_outgoing(enrolment) for enrolment in enrolments]
    contents = msgspec.msgpack.encode(_Contents(user, keys, enrolments=signal))
    if len(contents) > MAX_EXPORT_BYTES:
        raise BadInput(
            f"{user!r} has more signal than the {MAX_EXPORT_BYTES // 2**20} MiB of an export",
            "Remove an enrolment that was made from long recordings.",
        )
    return contents


def user_of(contents: bytes) -> str:
    """The name that it was exported under."""
    return _decoded(contents, _Whose).user


def passkeys_in(contents: bytes) -> list[Passkey]:
    """The file is their backup."""
    found = _decoded(contents, _Whose).passkeys
    for each in found:
        if each.algorithm == _ES256 and not 0 < int.from_bytes(each.private_key) < _P256_ORDER:
            raise damaged("a passkey's private key is impossible")
    return [Passkey(**msgspec.structs.asdict(each), backed_up=True) for each in found]


def enrolments_in(contents: bytes, user: str) -> list[Enrolment]:
    """For `user`, with no templates yet, and with every device unpaired."""
    enrolments = [_incoming(each, user) for each in _decoded(contents, _Contents).enrolments]
    if len({enrolment.description.slot for enrolment in enrolments}) < len(enrolments):
        raise damaged("it holds one device or kind of recording twice")
    return enrolments


def damaged(detail: str) -> BadInput:
    return BadInput(f"the export is damaged: {detail}", "Nothing was changed. Make a new export.")


def _decoded(contents: bytes, shape: type[_Shape]) -> _Shape:
    try:
        return msgspec.msgpack.decode(contents, type=shape)
    except (msgspec.MsgspecError, RecursionError, UnicodeError) as error:
        raise damaged(str(error)[:200]) from error


def _outgoing(enrolment: Enrolment) -> _Enrolment:
    held = enrolment.description
    sensor, device = held.sensor, held.device
    return _Enrolment(
        label=sensor.label,
        kind=sensor.kind,
        channels=sensor.channels,
        has_motion=sensor.has_motion,
        simulated=sensor.simulated,
        profile=device.profile if device else sensor.profile,
        device=_Device(device.address, sensor.keeps_wear) if device else None,
        method=held.method,
        sittings=[list(map(_packed, windows)) for windows in enrolment.sittings],
        learned=[list(map(_packed, windows)) for windows in enrolment.learned],
        days=held.days[: held.learned],
        offers=held.offers,
        learned_time=held.learned_time,
        day_span_s=held.day_span_s,
    )


def _incoming(found: _Enrolment, user: str) -> Enrolment:
    device, keeps_wear = None, bool(found.device and found.device.keeps_wear)
    if found.device:
        if not found.profile or found.simulated:
            raise damaged("a device has no profile, or its signal is simulated")
        device = Device(found.device.address, found.profile)
    if found.method == NO_METHOD:
        has_signal = found.sittings or found.learned
        fits = bool(device) and not has_signal and keeps_wear == bool(found.channels)
    else:
        fits = bool(found.sittings and found.channels)
    if not fits or len(found.days) not in (0, len(found.learned)):
        raise damaged("an enrolment's parts do not fit together")
    sensor = Sensor(
        found.label,
        found.kind,
        found.channels,
        found.has_motion,
        simulated=found.simulated,
        keeps_wear=keeps_wear,
        profile=found.profile,
    )
    description = Description(
        user,
        sensor,
        found.method,
        learned_time=found.learned_time,
        days=found.days,
        offers=found.offers,
        day_span_s=found.day_span_s,
        unpaired=device,
    )
    sittings = [[_unpacked(window, sensor) for window in each] for each in found.sittings]
    learned = [[_unpacked(window, sensor) for window in each] for each in found.learned]
    return Enrolment(description, {}, sittings, learned)


def _packed(window: Window) -> _Window:
    levels = window.values.mean(axis=0)
    values = (window.values - levels).astype("<f4").tobytes()
    return _Window(window.start_s, window.rate_hz, window.fresh_s, tuple(levels.tolist()), values)


def _unpacked(found: _Window, sensor: Sensor) -> Window:
    width = len(sensor.channels)
    if len(found.levels) != width or len(found.values) % (4 * width):
        raise damaged("a window is not whole rows of its channels")
    values = np.frombuffer(found.values, "<f4").reshape(-1, width)
    if not (np.abs(values) < _MAX_VALUE).all():
        raise damaged("a window's samples are not finite")
    values = values + np.array(found.levels)
    window = Window(sensor.kind, found.start_s, found.rate_hz, values, found.fresh_s)
    if not _MIN_WINDOW_S <= window.length_s <= _MAX_WINDOW_S or abs(window.new_s) > _MAX_WINDOW_S:
        raise damaged("a window's length is impossible")
    return window
