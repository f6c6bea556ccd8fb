"""CTAPHID (CTAP 2.1, section 11.2): messages in 64-byte reports, on a channel for each client.

A hardware key answers "busy" while it waits for a touch. A program that asked first could then
take the press that was meant for the user's browser. So requests on different channels run side
by side here, and the daemon refuses both.
"""

import asyncio
import logging
import os
import struct
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field

from fido2.ctap import STATUS, CtapError
from fido2.hid import CAPABILITY, CTAPHID, TYPE_INIT

from heartauthd.passkeys.orders import MAX_OPEN_ORDERS
from heartauthd.passkeys.uhid import REPORT_BYTES

BROADCAST = 0xFFFFFFFF
MESSAGE_S = 3.0
_KEEPALIVE_S = 0.09
_INIT_HEADER = struct.Struct(">IBH")  # The channel, the command, and the message's length.
_CONT_HEADER = struct.Struct(">IB")  # The channel, and a sequence number from 0 to 127.
MAX_MESSAGE_BYTES = REPORT_BYTES - _INIT_HEADER.size + 128 * (REPORT_BYTES - _CONT_HEADER.size)
_NONCE_BYTES = 8
_MAX_CHANNELS = 1024
# The versions of CTAPHID and of the device, and what it can do. It has no U2F messages.
_ABOUT = bytes([2, 1, 0, 0, CAPABILITY.CBOR | CAPABILITY.NMSG])
ERR = CtapError.ERR
log = logging.getLogger(__name__)


def reports(channel: int, command: int, message: bytes) -> Iterator[bytes]:
    room = REPORT_BYTES - _INIT_HEADER.size
    header = _INIT_HEADER.pack(channel, TYPE_INIT | command, len(message))
    yield (header + message[:room]).ljust(REPORT_BYTES, b"\0")
    step = REPORT_BYTES - _CONT_HEADER.size
    for number, at in enumerate(range(room, len(message), step)):
        yield (_CONT_HEADER.pack(channel, number) + message[at : at + step]).ljust(
            REPORT_BYTES, b"\0"
        )


@dataclass
class _Transaction:
    """The one message whose packets are arriving."""

    channel: int
    command: int
    length: int
    timeout: asyncio.TimerHandle
    data: bytearray = field(default_factory=bytearray)
    next_seq: int = 0


class Transport:
    """`answer` is given a channel and its CTAP request, and returns the response."""

    def __init__(
        self, send: Callable[[bytes], None], answer: Callable[[int, bytes], Awaitable[bytes]]
    ) -> None:
        self._send = send
        self._answer = answer
        self._channels: list[int] = []
        self._transaction: _Transaction | None = None
        self._running: dict[int, asyncio.Task[None]] = {}

    def receive(self, report: bytes) -> None:
        if len(report) < _INIT_HEADER.size:
            return
        channel, kind, length = _INIT_HEADER.unpack_from(report)
        if len(report) != REPORT_BYTES:
            self._fail(channel, ERR.INVALID_LENGTH)
        elif kind & TYPE_INIT:
            self._begin(channel, kind & ~TYPE_INIT, length, report[_INIT_HEADER.size :])
        elif self._transaction and self._transaction.channel == channel:
            if kind == self._transaction.next_seq:
                self._transaction.next_seq += 1
                self._collect(self._transaction, report[_CONT_HEADER.size :])
            else:
                self._fail_transaction(ERR.INVALID_SEQ)

    def abandon(self) -> None:
        """No client has the device open any more."""
        self._end_transaction()
        for channel in list(self._running):
            self._stop(channel)

    def _begin(self, channel: int, command: int, length: int, data: bytes) -> None:
        is_interrupted = self._transaction is not None and self._transaction.channel == channel
        if command == CTAPHID.INIT and (channel == BROADCAST or channel in self._channels):
            if is_interrupted:
                self._end_transaction()
            self._init(channel, length, data[:_NONCE_BYTES])
        elif channel not in self._channels:
            self._fail(channel, ERR.INVALID_CHANNEL)
        elif is_interrupted:
            self._fail_transaction(ERR.INVALID_SEQ)
        elif command == CTAPHID.CANCEL:
            if self._stop(channel):
                self._reply(channel, CTAPHID.CBOR, bytes([ERR.KEEPALIVE_CANCEL]))
        elif self._transaction or channel in self._running or len(self._running) >= MAX_OPEN_ORDERS:
            self._fail(channel, ERR.CHANNEL_BUSY)
        elif length > MAX_MESSAGE_BYTES:
            self._fail(channel, ERR.INVALID_LENGTH)
        else:
            timeout = asyncio.get_running_loop().call_later(
                MESSAGE_S, self._fail_transaction, ERR.TIMEOUT
            )
            self._transaction = _Transaction(channel, command, length, timeout)
            self._collect(self._transaction, data)

    def _init(self, channel: int, length: int, nonce: bytes) -> None:
        if length != _NONCE_BYTES:
            self._fail(channel, ERR.INVALID_LENGTH)
            return
        self._stop(channel)
        given = channel
        while given in (0, BROADCAST):
            given = int.from_bytes(os.urandom(4))
        self._channels = [*self._channels[1 - _MAX_CHANNELS :], given]
        self._reply(channel, CTAPHID.INIT, nonce + given.to_bytes(4) + _ABOUT)

    def _collect(self, transaction: _Transaction, data: bytes) -> None:
        transaction.data += data
        if len(transaction.data) < transaction.length:
            return
        self._end_transaction()
        channel, message = transaction.channel, bytes(transaction.data[: transaction.length])
        if transaction.command == CTAPHID.PING:
            self._reply(channel, CTAPHID.PING, message)
        elif transaction.command != CTAPHID.CBOR:
            self._fail(channel, ERR.INVALID_COMMAND)
        elif not message:
            self._fail(channel, ERR.INVALID_LENGTH)
        else:
            self._running[channel] = asyncio.create_task(self._run(channel, message))

    async def _run(self, channel: int, request: bytes) -> None:
        answering = asyncio.ensure_future(self._answer(channel, request))
        try:
            while not (await asyncio.wait([answering], timeout=_KEEPALIVE_S))[0]:
                self._reply(channel, CTAPHID.KEEPALIVE, bytes([STATUS.UPNEEDED]))
            response = answering.result()
        except Exception:
            log.exception("unexpected fault in a request")
            response = bytes([ERR.OTHER])
        finally:
            answering.cancel()
        del self._running[channel]
        self._reply(channel, CTAPHID.CBOR, response)

    def _stop(self, channel: int) -> bool:
        """Returns whether a request was running on the channel."""
        task = self._running.pop(channel, None)
        return task is not None and task.cancel()

    def _fail_transaction(self, error: int) -> None:
        assert self._transaction
        self._fail(self._transaction.channel, error)
        self._end_transaction()

    def _end_transaction(self) -> None:
        if self._transaction:
            self._transaction.timeout.cancel()
        self._transaction = None

    def _fail(self, channel: int, error: int) -> None:
        self._reply(channel, CTAPHID.ERROR, bytes([error]))

    def _reply(self, channel: int, command: int, message: bytes) -> None:
        for report in reports(channel, command, message):
            self._send(report)
