"""Translates what bleak and D-Bus raise into errors that name their remedy."""

from collections.abc import Iterator
from contextlib import contextmanager

from bleak.exc import BleakBluetoothNotAvailableError as NotAvailable
from bleak.exc import BleakBluetoothNotAvailableReason as Reason
from bleak.exc import BleakError
from dbus_fast.errors import DBusError, DBusFastError

from heartauthd.common.errors import LinkLost, Unavailable, describe

PAIR = "Pairing is needed: run `sudo heartauth enroll --add` with the device worn and near."
_NO_ADAPTER = ("no Bluetooth adapter was found", "Plug one in; `bluetoothctl list` should show it.")
_NO_BLUEZ = ("BlueZ is not running", "Install bluez and run `systemctl start bluetooth`.")
_DENIED = ("D-Bus denies access to Bluetooth", "Add this user to the bluetooth group.")
_BY_REASON = {
    Reason.NO_BLUETOOTH: _NO_ADAPTER,
    Reason.NO_BLE_CENTRAL_ROLE: (
        "no adapter supports Bluetooth LE",
        "Use a Bluetooth 4.0 adapter.",
    ),
    Reason.POWERED_OFF: (
        "Bluetooth is off",
        "Turn it on: `rfkill unblock bluetooth`, then `bluetoothctl power on`.",
    ),
}
_NOT_RUNNING = ("ServiceUnknown", "NameHasNoOwner", "NoSuchUnit", "Error.Spawn", "NoReply")
_UNPAIRED: tuple[str, ...] = (
    "insufficient auth",
    "insufficient encr",
    "not paired",
    "notauthorized",
    "error: 0x05",
)
_UNPAIRED += ("key-missing", "key missing", "authenticationfailed")


class WantsKeys(Unavailable):
    pass


def no_dbus(error: Exception) -> Unavailable:
    return Unavailable(
        f"cannot reach the D-Bus system bus ({describe(error)})",
        "Start it with `systemctl start dbus`; in a container, mount /run/dbus.",
    )


@contextmanager
def bluetooth_errors(label: str) -> Iterator[None]:
    try:
        yield
    except NotAvailable as error:
        raise Unavailable(*_BY_REASON.get(error.reason, _DENIED)) from error
    except TimeoutError as error:
        raise LinkLost(f"{label} did not answer in time", "Bring it closer and retry.") from error
    except (BleakError, DBusFastError, EOFError, OSError) as error:
        text = f"{error.type}: {error}" if isinstance(error, DBusError) else describe(error)
        if any(mark in text for mark in _NOT_RUNNING):
            raise Unavailable(*_NO_BLUEZ) from error
        if "AccessDenied" in text:
            raise Unavailable(*_DENIED) from error
        if "NotReady" in text:
            raise Unavailable(*_BY_REASON[Reason.POWERED_OFF]) from error
        if any(mark in text.lower() for mark in _UNPAIRED):
            raise WantsKeys(f"{label} asks for authentication", PAIR) from error
        remedy = "Bring it closer, and disconnect it from phones and other apps."
        raise LinkLost(f"Bluetooth failed with {label}: {text}", remedy) from error
