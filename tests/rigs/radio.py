"""A virtual radio: one Bluetooth controller for a guest, and one for each emulated band."""

import asyncio
import random
import time

from bumble import att, gatt, hci
from bumble.controller import Controller
from bumble.core import AdvertisingData
from bumble.device import Device
from bumble.host import Host
from bumble.keys import MemoryKeyStore
from bumble.link import LocalLink
from bumble.pairing import PairingConfig
from bumble.profiles.heart_rate_service import HeartRateService
from bumble.transport import open_transport
from bumble.transport.common import AsyncPipeSink

from tests.rigs.band import AttError
from tests.rigs.bangle import Bangle
from tests.rigs.loop import Loop
from tests.rigs.watch import Watch

_OK, _UNKNOWN = hci.HCI_ErrorCode.SUCCESS, hci.HCI_ErrorCode.UNKNOWN_CONNECTION_IDENTIFIER_ERROR
_SLOT_S = 0.000625
_TIMED_OUT = hci.HCI_ErrorCode.CONNECTION_TIMEOUT_ERROR


class _Air(LocalLink):
    def __init__(self):
        super().__init__()
        self.bands = {}

    def send_acl_data(self, sender, destination, transport, data):
        """Bumble names the sender by its random address, whichever the connection uses."""
        if (own := sender.le_connections.get(destination)) and (
            receiver := self.find_le_controller(destination)
        ):
            asyncio.get_running_loop().call_soon(
                receiver.on_link_acl_data, own.self_address, transport, data
            )

    def send_advertising_pdu(self, sender, packet):
        if sender not in self.bands or self.bands[sender].in_range:
            super().send_advertising_pdu(sender, packet)


class _Controller(Controller):
    # Offered more, Linux waits for events that Bumble never sends.
    le_features = hci.LeFeatureMask.LE_ENCRYPTION
    supported_commands = Controller.supported_commands - {hci.HCI_READ_TRANSMIT_POWER_LEVEL_COMMAND}
    le_acl_data_packet_length = 251

    def on_hci_reset_command(self, command):
        for connection in list(self.le_connections.values()):
            self.sever(connection, tell_host=False)
        self.le_scan_enable, self.pending_le_connection = False, None
        return super().on_hci_reset_command(command)

    def on_hci_le_create_connection_cancel_command(self, command):
        if pending := self.pending_le_connection:
            self.pending_le_connection = None
            failed = hci.HCI_LE_Connection_Complete_Event(
                _UNKNOWN, 0, 0, pending.peer_address_type, pending.peer_address, 0, 0, 0, 0
            )
            asyncio.get_running_loop().call_soon(self.send_hci_packet, failed)
        return super().on_hci_le_create_connection_cancel_command(command)

    def on_hci_le_set_advertising_enable_command(self, command):
        """Bumble sends only connectable advertisements, so a watch is told of the beacon."""
        if self not in self.link.bands:
            advertiser = self.le_legacy_advertiser
            fields = AdvertisingData.from_bytes(advertiser.advertising_data)
            own = fields.get(AdvertisingData.MANUFACTURER_SPECIFIC_DATA)
            interval_s = advertiser.advertising_interval_max * _SLOT_S
            beacon = (*own, interval_s) if own and command.advertising_enable else None
            for band in self.link.bands.values():
                if hasattr(band, "scanner"):
                    band.scanner.on_air = beacon
        return super().on_hci_le_set_advertising_enable_command(command)

    def on_hci_read_rssi_command(self, command):
        connection = self.find_le_connection_by_handle(command.handle)
        band = connection and self.link.bands[self.link.find_le_controller(connection.peer_address)]
        status, dbm = (_OK, band.strength_dbm) if band else (_UNKNOWN, 127)
        return hci.HCI_Read_RSSI_ReturnParameters(status, command.handle, dbm)

    def sever(self, connection, tell_host=True):
        """End a connection at both ends, as a supervision timeout does."""
        peer = self.link.find_le_controller(connection.peer_address)
        if theirs := peer.le_connections.get(connection.self_address):
            peer.on_le_disconnected(theirs, _TIMED_OUT)
        if tell_host:
            self.on_le_disconnected(connection, _TIMED_OUT)
        else:
            del self.le_connections[connection.peer_address]


class _DualModeController(_Controller):
    """It offers classic Bluetooth too, in which no device ever answers."""

    lmp_features = Controller.lmp_features & ~hci.LmpFeatureMask.BR_EDR_NOT_SUPPORTED
    pages = 0

    def on_hci_command_packet(self, command):
        if hasattr(self, f"on_{command.name.lower()}"):
            return super().on_hci_command_packet(command)
        # Linux only sets classic Bluetooth up with these. Success and zeros satisfy it.
        done = bytes([4, 0x0E, 12, 1]) + command.op_code.to_bytes(2, "little") + bytes(9)
        asyncio.get_running_loop().call_soon(self.host.on_packet, done)

    def on_hci_create_connection_command(self, command):
        self.pages += 1
        self._send_hci_command_status(hci.HCI_COMMAND_STATUS_PENDING, command.op_code)
        timed_out = hci.HCI_Connection_Complete_Event(
            hci.HCI_ErrorCode.PAGE_TIMEOUT_ERROR, 0, command.bd_addr, 1, 0
        )
        asyncio.get_running_loop().call_later(5, self.send_hci_packet, timed_out)


class _Peripheral:
    """Serves one band's GATT services."""

    _advertised = ()

    def __init__(self, air, band):
        self.band, self._characteristics = band, {}
        self.controller = _Controller(band.name, link=air, public_address=band.address)
        air.bands[self.controller] = band
        host = Host(self.controller, AsyncPipeSink(self.controller))
        self.device = device = Device(band.name, hci.Address(band.address), host=host)
        device.keystore = MemoryKeyStore()
        device.pairing_config_factory = lambda _: PairingConfig(
            mitm=False, identity_address_type=PairingConfig.AddressType.PUBLIC
        )
        if isinstance(band, Bangle):
            device.gatt_server.max_mtu = 131
        self._serve()
        self._write_cccd = device.gatt_server.write_cccd
        device.gatt_server.write_cccd = self._subscribe
        device.on("connection", self._connected)
        self._outbox = asyncio.Queue()

    def _serve(self):
        for uuid, characteristics in self.band.services().items():
            served = [self._characteristic(*item) for item in characteristics.items()]
            self.device.add_service(gatt.Service(_uuid(uuid), served))

    async def start(self):
        await self.device.power_on()
        flags = b"\x02" if self.band.is_dual_mode else b"\x06"
        name = AdvertisingData([(1, flags), (9, self.band.name.encode()), *self._advertised])
        await self.device.start_advertising(
            own_address_type=hci.OwnAddressType.PUBLIC,
            auto_restart=True,
            advertising_data=bytes(name),
            advertising_interval_min=200,
        )
        self._sending = asyncio.create_task(self._send())

    def _characteristic(self, uuid, flags):
        band = self.band

        def write(_connection, value):
            try:
                band.write(uuid, bytes(value))
            except AttError as error:
                raise att.ATT_Error(error.code) from None

        characteristic = self._characteristics[uuid] = gatt.Characteristic(
            _uuid(uuid),
            gatt.Characteristic.Properties.from_string(",".join(flags).upper().replace("-", "_")),
            "READABLE,WRITEABLE",
            att.AttributeValue(lambda _: band.read(uuid) if "read" in flags else b"", write),
        )
        return characteristic

    def _subscribe(self, bearer, characteristic, value):
        uuid = next(
            (u for u, each in self._characteristics.items() if each is characteristic), None
        )
        try:
            if uuid:
                (self.band.subscribe if any(value) else self.band.unsubscribe)(uuid)
        except AttError as error:
            if error.code is None:
                return self.band.carrier.drop(self.band)
            raise att.ATT_Error(error.code) from None
        self._write_cccd(bearer, characteristic, value)

    def _connected(self, connection):
        band = self.band
        band.connected, band.connections = True, band.connections + 1
        band.linked_at.append(time.monotonic())
        band.link_changed()

        def paired(keys):
            band.bonded, band.pairings = True, band.pairings + 1
            band.authenticated = bool(keys.ltk and keys.ltk.authenticated)
            band.link_changed()

        connection.on("pairing", paired)
        connection.on("disconnection", lambda _: band.disconnected())

    def notify(self, uuid, data):
        self._outbox.put_nowait((self._characteristics[uuid], bytes(data)))

    async def _send(self):
        while True:
            characteristic, data = await self._outbox.get()
            if characteristic.properties & gatt.Characteristic.Properties.INDICATE:
                sending = self.device.indicate_subscribers(characteristic, data)
            else:
                sending = self.device.notify_subscribers(characteristic, data)
            await asyncio.wait([asyncio.ensure_future(sending)], timeout=1)


class _Broadcaster(_Peripheral):
    """A watch, whose service and packets are those of Bumble's own heart-rate server."""

    _advertised = ((3, b"\x0d\x18"),)

    def _serve(self):
        self._service = HeartRateService(self._measure, HeartRateService.BodySensorLocation.WRIST)
        self.device.add_service(self._service)

    def _measure(self, _connection):
        watch, beats_s = self.band, [0.85, random.uniform(0.8, 0.9)]  # The same would be frozen.
        return HeartRateService.HeartRateMeasurement(watch.bpm, watch.touching, 300, beats_s)

    async def _send(self):
        while True:
            await self.device.notify_subscribers(
                self._service.heart_rate_measurement_characteristic
            )
            await asyncio.sleep(1)


def _uuid(text):
    """A standard one in its 16 bits, as devices send it."""
    return text[4:8] if text.endswith("-0000-1000-8000-00805f9b34fb") else text


class Radio(Loop):
    """Serves the guest's controller, as HCI over a serial line, on a Unix socket."""

    def __init__(self, socket, dual_mode=False):
        super().__init__()
        self._air, self._peripherals = _Air(), {}
        self.run(self._listen, socket, _DualModeController if dual_mode else _Controller)

    async def _listen(self, socket, kind):
        self._line = await open_transport(f"unix-server:{socket}")
        ends = (self._line.source, self._line.sink)
        self.adapter = kind("guest", *ends, self._air, "00:11:22:33:44:55")

    def bring(self, band):
        async def bring():
            band.carrier = self
            kind = _Broadcaster if type(band) is Watch else _Peripheral
            self._peripherals[band] = kind(self._air, band)
            await self._peripherals[band].start()
            band.power_on()

        self.run(bring)
        return band

    def notify(self, band, uuid, data):
        if uuid in band.subscribed:
            self._peripherals[band].notify(uuid, data)

    def drop(self, band):
        controller = self._peripherals[band].controller
        for connection in list(controller.le_connections.values()):
            controller.sever(connection)

    def forget_keys(self, band):
        """Without its keys, a band is as good as a clone: the right address, and no more."""
        self._peripherals[band].device.keystore = MemoryKeyStore()
