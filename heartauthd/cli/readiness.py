"""For `heartauth start`: waits for an enrolled device only while waiting can help."""

import asyncio
from collections.abc import Callable
from contextlib import suppress

from heartauthd.common.errors import HeartauthError
from heartauthd.common.parameters import Live
from heartauthd.common.status import DeviceStatus, Status
from heartauthd.ipc import protocol
from heartauthd.ipc.client import Client

# A strap that has just been connected can take half a minute to send.
_PULSE_S = 60.0
_LINK_S = 10.0
_LOOK_EVERY_S = 0.25


class Readiness:
    def __init__(self, daemon: Client, user: str, address: str) -> None:
        self._daemon = daemon
        self._user = user
        self._address = address

    def linked(self) -> DeviceStatus | None:
        """As soon as it is connected, or it is known why not. None if the daemon lacks it."""
        return asyncio.run(self._until(lambda d: d.connected or bool(d.fault), _LINK_S))[1]

    def obstacle(self, needs_pulse: bool, patient: bool) -> str | None:
        """Why it does not work now, and what to do. Only the `patient` wait for a missing link."""

        def is_settled(device: DeviceStatus) -> bool:
            if not device.connected:
                return not patient
            return bool(device.heart_rate_bpm) or not needs_pulse

        status, device = asyncio.run(self._until(is_settled, _PULSE_S))
        if status.paused:
            return (
                "heartauth is paused, so it does not use the device. `heartauth resume` ends that."
            )
        if device is None:
            return "The daemon cannot use this enrolment. `journalctl -u heartauthd` says why."
        if device.connected and (device.heart_rate_bpm or not needs_pulse):
            return None
        if device.fault:
            return f"The device cannot be used: {device.fault}. {device.remedy or ''}".strip()
        if not device.connected:
            return (
                f"{device.model} is not connected. Put it on, and disconnect it from your phone. "
                "For a new device, add --source ble:ADDRESS."
            )
        return f"{device.model} shows no pulse. Wet a strap's electrodes, or tighten a band."

    async def _until(
        self, is_settled: Callable[[DeviceStatus], bool], most_s: float
    ) -> tuple[Status, DeviceStatus | None]:
        clock = asyncio.get_running_loop().time
        deadline = clock() + most_s
        waking = None
        try:
            while True:
                status = await self._daemon.ask(protocol.Status(self._user))
                device = next((d for d in status.devices if d.address == self._address), None)
                is_hopeless = status.paused or clock() >= deadline
                if is_hopeless or not device or device.bind_again or is_settled(device):
                    return status, device
                waking = waking or asyncio.create_task(self._wake())
                await asyncio.sleep(_LOOK_EVERY_S)
        finally:
            if waking:
                waking.cancel()

    async def _wake(self) -> None:
        """The daemon looks for a device at once, and has it stream, when someone listens to it."""
        with suppress(HeartauthError):
            signal = protocol.Signal(self._user, Live(self._address))
            async with self._daemon.listen(signal) as stream:
                async for _ in stream.events:
                    pass
