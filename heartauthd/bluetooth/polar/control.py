"""The control point of Polar's measurement service: commands, settings and answers."""

import asyncio
import math
import struct
from contextlib import suppress
from dataclasses import dataclass
from enum import IntEnum

from bleak.exc import BleakError

from heartauthd.bluetooth.client import Client
from heartauthd.bluetooth.polar.frames import StreamType
from heartauthd.common.errors import Unavailable

FEATURES_MARK = 0x0F
_ANSWER_MARK = 0xF0
_STOPPED_MARK = 0x01
_ANSWER_S = 30.0  # As Polar's own SDK waits.
_STOP_S = 2.0


class Opcode(IntEnum):
    GET_SETTINGS = 1
    START = 2
    STOP = 3


class Setting(IntEnum):
    RATE = 0
    RESOLUTION = 1
    RANGE = 2
    RANGE_MILLI = 3
    CHANNELS = 4
    FACTOR = 5


class Status(IntEnum):
    OK = 0
    NOT_SUPPORTED = 3
    INVALID_PARAMETER = 5
    ALREADY_IN_STATE = 6
    INVALID_RATE = 8
    INVALID_MTU = 10
    INVALID_STATE = 12
    ON_CHARGER = 13


_FORMATS = dict(zip(Setting, ("<H", "<H", "<H", "<I", "<B", "<f"), strict=True))
_REMEDIES = {
    Status.NOT_SUPPORTED: "Check that the profile is the right one for this model.",
    Status.INVALID_MTU: "It needs an adapter and a BlueZ that allow an MTU of 232.",
    Status.ON_CHARGER: "Take it off the charger.",
}
Settings = dict[Setting, list[float]]


def parse_settings(data: bytes) -> Settings:
    """Type, count, values. An unknown type ends the list, as its size cannot be known."""
    settings: Settings = {}
    while len(data) >= 2 and data[0] <= max(Setting):
        form = _FORMATS[Setting(data[0])]
        end = 2 + data[1] * struct.calcsize(form)
        if len(data) < end:
            break
        values = [value for (value,) in struct.iter_unpack(form, data[2:end])]
        if usable := [value for value in values if math.isfinite(value) and value > 0]:
            settings[Setting(data[0])] = usable
        data = data[end:]
    return settings


def encode_settings(chosen: dict[Setting, float]) -> bytes:
    return b"".join(
        bytes([setting, 1]) + struct.pack(_FORMATS[setting], int(value))
        for setting, value in chosen.items()
    )


@dataclass(frozen=True)
class Started:
    reported_rate_hz: float
    factor: float


class ControlPoint:
    def __init__(self, client: Client) -> None:
        assert client.profile.gatt.control  # The profile was validated.
        self._client, self._uuid = client, client.profile.gatt.control
        self._answers: asyncio.Queue[bytes] = asyncio.Queue(64)
        self._running: list[StreamType] = []
        self._streaming = False

    async def open(self) -> set[StreamType]:
        """The streams that the device has. Answers come only as indications, so subscribe."""
        features = await self._client.read_gatt_char(self._uuid)
        await self._client.subscribe(self._uuid, self._indicated)
        if len(features) < 2 or features[0] != FEATURES_MARK:
            return set(StreamType)  # Let the start commands find out.
        return {stream for stream in StreamType if features[1] >> stream & 1}

    def _indicated(self, data: bytes) -> None:
        if data[:1] == bytes([_STOPPED_MARK]):
            if self._streaming:
                self._client.events.fail("stopped its stream")
        elif len(data) >= 4 and data[0] == _ANSWER_MARK and not self._answers.full():
            self._answers.put_nowait(data)

    async def start(self, stream: StreamType, wanted_rate_hz: float) -> Started:
        self._streaming = False
        offered = parse_settings(
            self._checked(stream, *await self._ask(Opcode.GET_SETTINGS, stream))
        )
        # The widest range and resolution, and the rate nearest to the profile's.
        offered.pop(Setting.FACTOR, None)
        chosen = {setting: max(values) for setting, values in offered.items()}
        rates = offered.get(Setting.RATE, [wanted_rate_hz])
        chosen[Setting.RATE] = min(rates, key=lambda rate: abs(rate - wanted_rate_hz))
        self._running.append(stream)  # Even an unanswered start may have started it.
        status, parameters = await self._ask(Opcode.START, stream, encode_settings(chosen))
        if status == Status.ALREADY_IN_STATE:  # An earlier client left without stopping it.
            await self._ask(Opcode.STOP, stream)
            status, parameters = await self._ask(Opcode.START, stream, encode_settings(chosen))
        factors = parse_settings(self._checked(stream, status, parameters)).get(Setting.FACTOR)
        self._streaming = True
        return Started(chosen[Setting.RATE], factors[0] if factors else 1.0)

    async def stop_all(self) -> None:
        self._streaming = False
        for stream in self._running:
            try:
                if self._client.is_connected:
                    await asyncio.wait_for(self._ask(Opcode.STOP, stream), _STOP_S)
            except (BleakError, OSError, EOFError):
                self._client.events.fail("did not stop its stream")

    async def close(self) -> None:
        with suppress(BleakError, OSError, EOFError):
            await asyncio.wait_for(self._client.stop_notify(self._uuid), _STOP_S)

    async def _ask(
        self, opcode: Opcode, stream: StreamType, data: bytes = b""
    ) -> tuple[int, bytes]:
        while not self._answers.empty():
            self._answers.get_nowait()
        parameters = b""
        async with asyncio.timeout(_ANSWER_S):
            await self._client.write_gatt_char(self._uuid, bytes([opcode, stream]) + data, True)
            while True:
                answer = await self._client.while_linked(self._answers.get())
                if answer[1:3] == bytes([opcode, stream]):
                    parameters += answer[5:]
                    if answer[3] != Status.OK or answer[4:5] in (b"", b"\0"):
                        return answer[3], parameters

    def _checked(self, stream: StreamType, status: int, parameters: bytes) -> bytes:
        if status == Status.OK:
            return parameters
        known = next((known for known in Status if known == status), None)
        why = known.name.lower().replace("_", " ") if known else f"status {status}"
        remedy = _REMEDIES.get(known or Status.OK, "Switch it off and on, and close other apps.")
        model = self._client.profile.model
        raise Unavailable(f"the {model} refused its {stream.name} stream: {why}", remedy)
