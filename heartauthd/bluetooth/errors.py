"""The errors of a link, and which of them stands for what bleak, BlueZ or D-Bus has raised."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from bleak.exc import (
    PROTOCOL_ERROR_CODES,
    BleakCharacteristicNotFoundError,
    BleakDBusError,
    BleakError,
    BleakGATTProtocolError,
)
from bleak.exc import BleakBluetoothNotAvailableError as NotAvailable
from bleak.exc import BleakBluetoothNotAvailableReason as Reason
from dbus_fast.errors import DBusError, DBusFastError

from heartauthd.common.errors import LinkLost, Unavailable

PAIR = "Pairing is needed: run `sudo heartauth enroll --add` with the device worn and near."
REPORT = "If it goes on, attach the file from `heartauth doctor --report FILE` to a bug report."
BIND_AGAIN = "If it is yours, wear it and pair it again with `sudo heartauth enroll --add`."
# So many links that fail alike are no longer bad luck.
MAX_FAILED_LINKS = 3
# Everything that bleak or the bus can raise. TimeoutError is an OSError.
BUS_ERRORS = (BleakError, DBusFastError, EOFError, OSError)
# Insufficient authentication, authorisation, key size and encryption.
_ATT_KEYS = (0x05, 0x08, 0x0C, 0x0F)
# BlueZ's "unlikely error" is how it fails a request whose link was lost.
_ATT_LINK_LOST = 0x0E


class NotInRange(Unavailable):
    pass


class CannotScan(Unavailable):
    pass


class Dropped(LinkLost):
    """The link failed before it was of use. Another try may well work."""


class NoAnswer(LinkLost):
    """The device or BlueZ stayed silent. That says nothing about the bond."""


class NeedsPairing(Unavailable):
    """The device asks for an encrypted link, and this one is not."""


class PairingFailed(Unavailable):
    """The device may be able to do without."""


class KeysRefused(Unavailable):
    """A bonded device has refused its keys. `link_error` is how the link failed.

    It is not certain where all that can be seen is that the device itself ended a link at once.
    """

    def __init__(self, label: str, link_error: Unavailable, is_certain: bool) -> None:
        cause = (
            f"{label} has forgotten its bond: it refuses this machine's keys"
            if is_certain
            else f"{label} seems to have forgotten its bond: it ends every link at once"
        )
        super().__init__(cause, BIND_AGAIN)
        self.link_error, self.is_certain = link_error, is_certain

    def is_conclusive(self, in_a_row: int) -> bool:
        """Whether the bond counts as forgotten, after so many of these with no other outcome."""
        return self.is_certain or in_a_row >= MAX_FAILED_LINKS


class DualMode(Unavailable):
    """BlueZ tries classic Bluetooth, which carries no heart rate."""


class NoService(Unavailable):
    """It lacks its profile's service. `broadcasts` if it could still be a lock-only device."""

    broadcasts = False


class InUse(Unavailable):
    """Another program had the characteristic before the bus's rules were in force."""

    def __init__(self, address: str, doing: str) -> None:
        super().__init__(f"another program on this machine is {doing} {address}", "Close it.")


class SubscriptionLost(Unavailable):
    """Only a restart of bluetoothd helps."""


class BlockedBySELinux(Unavailable):
    pass


_Wording = tuple[type[Unavailable], str, str]
_NO_ADAPTER = (
    Unavailable,
    "no Bluetooth adapter was found",
    "Plug one in; `bluetoothctl list` should show it.",
)
_OFF = (
    Unavailable,
    "Bluetooth is off",
    "Turn it on: `rfkill unblock bluetooth`, then `bluetoothctl power on`.",
)
_NO_LE = (Unavailable, "no adapter supports Bluetooth LE", "Use a Bluetooth 4.0 adapter.")
_DENIED = (
    Unavailable,
    "D-Bus denies access to Bluetooth",
    "Only root and the daemon may use an enrolled device. For any other, add this user to the "
    "bluetooth group.",
)
_KEYS = (NeedsPairing, "{} asks for authentication", PAIR)
_SILENT = (
    NoAnswer,
    "{} did not answer in time",
    "Disconnect it from phones and other apps, switch it off and on, and try again.",
)
_GONE = (Dropped, "{} dropped the link", f"Check that it is worn and charged. {REPORT}")
_CLASSIC = (
    DualMode,
    "{} also announces classic Bluetooth, and BlueZ tries that in place of Bluetooth LE",
    "Run `sudo heartauth setup`, and try again. If that does not help, set `Experimental = true` "
    "in /etc/bluetooth/main.conf (BlueZ 5.80 or later), and restart the bluetooth service.",
)
_BY_REASON = {
    Reason.NO_BLUETOOTH: _NO_ADAPTER,
    Reason.NO_BLE_CENTRAL_ROLE: _NO_LE,
    Reason.POWERED_OFF: _OFF,
}
# The first pattern that is found in `in_words` decides. BlueZ's words are in its src/error.h.
_BY_WORDS: dict[str, _Wording] = {
    "service unknown|has no owner|no such unit|spawn|no reply": (
        Unavailable,
        "BlueZ is not running",
        "Install bluez and run `systemctl start bluetooth`.",
    ),
    "requires bluez": (Unavailable, "this BlueZ is too old", "Install BlueZ 5.55 or later."),
    "access denied": _DENIED,
    "not ready|not.powered|blocked|rfkill": _OFF,
    "adapter .* not found|no such adapter": _NO_ADAPTER,
    "not paired|not authorized|key.missing|authentication failed": _KEYS,
    "concurrent-connection|too many links": (
        Unavailable,
        "the Bluetooth adapter cannot hold another link, so {} cannot be connected",
        "Disconnect another Bluetooth device.",
    ),
    "connection-canceled": (
        Dropped,
        "another program on this machine cancelled the connection to {}",
        "Close programs that use the device, such as a Bluetooth settings window.",
    ),
    "br-connection|profile.?unavailable|host is down": _CLASSIC,
    "le-connection-not-supported": _NO_LE,
    "in progress|busy|already.connected": (
        Dropped,
        "another program on this machine is connecting to {} or pairing with it",
        "Wait for that to end, or close that program.",
    ),
    "timeout|timed out": _SILENT,
    "abort-by-remote|connection.refused|reset by peer": (
        Dropped,
        "{} refused the connection",
        "Disconnect it from phones and other apps, and switch it off and on.",
    ),
    "abort-by-local|connection abort|link-layer|gatt-browsing": (
        Dropped,
        "the link to {} failed as it was being made",
        "Try again. Wi-Fi on 2.4 GHz, or a USB 3 device beside the adapter, can disturb it.",
    ),
    "not connected|disconnected|unknown object|was not found|discovery has not been": _GONE,
    "bus connection closed": (
        Dropped,
        "the connection to the D-Bus system bus was lost",
        "See `systemctl status dbus`.",
    ),
}


def _att_code(error: BaseException) -> int | None:
    """The code with which the device itself refused a request."""
    if isinstance(error, BleakGATTProtocolError):
        return int(error.args[0])
    found = re.search("ATT error: 0x([0-9a-f]{2})", str(error))
    return int(found[1], 16) if found else None


def is_transient(error: BaseException) -> bool:
    """Whether the same request could work a moment later, on the same link."""
    return _att_code(error) not in (None, _ATT_LINK_LOST, *_ATT_KEYS)


def in_words(error: BaseException) -> str:
    """A library's error in words, with no name of D-Bus's or of Python's."""
    if (code := _att_code(error)) is not None:
        return f"{PROTOCOL_ERROR_CODES.get(code, 'its own code').lower()}, ATT error {code}"
    if isinstance(error, BleakDBusError | DBusError):
        if isinstance(error, DBusError):
            name, text = str(error.type), str(error)
        else:
            name, text = error.args[0], "".join(error.args[1:2])
        kind = re.sub("(?<=[a-z])(?=[A-Z])|[.]", " ", name.rpartition("Error.")[2]).lower()
        text = re.sub(r"\b(org|com)(\.\w+)+", "it", text)
        return text if text and kind in ("failed", text.lower()) else f"{kind}: {text}".strip(": ")
    if isinstance(error, TimeoutError):
        return "no answer in time"
    if isinstance(error, EOFError | BrokenPipeError):
        return "the bus connection closed"
    said = getattr(error, "strerror", None) or (error.args and error.args[0])
    return said if said and isinstance(said, str) else "no reason was given"


def translate(error: BaseException, label: str) -> Unavailable:
    kind, cause, remedy = _wording(error)
    return kind(cause.replace("{}", label, 1), remedy)


def _wording(error: BaseException) -> _Wording:
    if isinstance(error, NotAvailable):
        return _BY_REASON.get(error.reason, _DENIED)
    if isinstance(error, TimeoutError):
        return _SILENT
    if isinstance(error, BleakCharacteristicNotFoundError):
        remedy = "Update its firmware with the maker's app, and check its profile."
        return Unavailable, "{} lacks a characteristic that its profile names", remedy
    said = in_words(error)
    if (code := _att_code(error)) is not None:
        if code in _ATT_KEYS:
            return _KEYS
        if code == _ATT_LINK_LOST:
            return _GONE
        remedy = f"Switch it off and on, and update its firmware with the maker's app. {REPORT}"
        return Unavailable, f"{{}} refuses a request ({said})", remedy
    for pattern, wording in _BY_WORDS.items():
        if re.search(pattern, said.lower()):
            return wording
    return Dropped, f"BlueZ failed with {{}} ({said})", f"Try again. {REPORT}"


def dual_mode(label: str) -> Unavailable:
    return DualMode(_CLASSIC[1].format(label), _CLASSIC[2])


def subscription_lost(label: str) -> SubscriptionLost:
    return SubscriptionLost(
        f"BlueZ has lost a subscription to {label}, and refuses new ones until it is restarted "
        "(a fault that BlueZ 5.84 mends)",
        "Run `sudo systemctl restart bluetooth`, which briefly disconnects every Bluetooth device.",
    )


@contextmanager
def bluetooth_errors(label: str) -> Iterator[None]:
    try:
        yield
    except BUS_ERRORS as error:
        raise translate(error, label) from error
