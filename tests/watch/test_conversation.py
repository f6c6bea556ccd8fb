"""The machine's end of a link with the watch's program, joined by a wire in place of a radio."""

import asyncio
import base64
import struct
from contextlib import asynccontextmanager, suppress
from types import SimpleNamespace

import msgspec
import pytest

from heartauthd.bluetooth.bangle import messages, program
from heartauthd.bluetooth.bangle.channel import SecureChannel
from heartauthd.bluetooth.bangle.console import Console
from heartauthd.bluetooth.bangle.keyholder import Conversation
from heartauthd.bluetooth.event_queue import EventQueue
from heartauthd.bluetooth.profiles import Catalogue
from heartauthd.common import keyholder
from heartauthd.common.errors import BadInput, LinkLost, Unavailable
from tests.rigs.bangle_machine import Machine, install, register
from tests.rigs.bangle_owner import code_on

PROFILE = Catalogue.load().get("bangle-js2")
SECRET = bytes(range(32))


@asynccontextmanager
async def wired(watch, is_cut=lambda line: False):
    """The link ends in the middle of the first line for which `is_cut` holds."""
    client = SimpleNamespace(is_connected=True, label="Bangle.js 2 A")
    console = Console(client)

    async def write(line):
        if is_cut(line):
            client.is_connected, line = False, line[: len(line) // 2]
        watch.take_in(line)
        watch.advance(0.01)
        if client.is_connected:
            console.notified(watch.take_out())

    async def live():
        while client.is_connected:
            await asyncio.sleep(0.02)
            watch.advance(0.1)
            console.notified(watch.take_out())

    watch.connected = True
    watch.link_changed()
    tasks = [asyncio.create_task(work) for work in (console.pump(write), live())]
    try:
        yield Conversation(console, PROFILE, EventQueue("A", stall_s=4))
    finally:
        for task in tasks:
            task.cancel()
        watch.disconnected()
        watch.advance(1)


def owner_of(watch, *typed):
    """What is `typed` are functions of the right code."""
    typed = list(typed)

    async def ask(question):
        if question.kind == "consent":
            return "yes"
        for _ in range(10):
            await asyncio.sleep(0)
        return (typed.pop(0) if typed else str)(code_on(watch))

    return ask


def set_up(watch, *typed, is_cut=lambda line: False):
    async def run():
        async with wired(watch, is_cut) as conversation:
            await conversation.set_up(owner_of(watch, *typed))
            await conversation.keep()
            return conversation.secret

    return asyncio.run(run())


def resume(watch, secret, then=None, is_cut=lambda line: False):
    async def run():
        async with wired(watch, is_cut) as conversation:
            await conversation.resume(secret)
            return then and await then(conversation)

    return asyncio.run(run())


def contents(watch):
    """All but what the boot code makes anew by itself."""
    names = [name for name in watch.run('require("Storage").list()') if name[0] != "."]
    return {name: watch.run(f'E.CRC32(require("Storage").read("{name}"))') for name in names}


def after(count):
    lines = []
    return lambda line: lines.append(line) or len(lines) > count


def with_version(version):
    current = program.current()
    number = "const VERSION = {};"
    return program.Program(current.code.replace(*map(number.format, (current.version, version))))


def test_a_set_up_closes_the_console_and_nothing_on_the_air_holds_a_secret(watches):
    watch, codes = watches(), []
    before = watch.settings()
    secret = set_up(watch, lambda code: codes.append(code) or code)
    assert watch.settings() == before | {"blerepl": False} and not watch.programmable
    assert not watch.card and watch.security is None
    air = watch.sent + watch.received
    for quoted in watch.received.split(b'"')[1::2] + messages.Reader().feed(watch.sent):
        with suppress(ValueError, TypeError):
            air += quoted + base64.b64decode(quoted)
    for hidden in (secret, base64.b64encode(secret), codes[0].replace(" ", "").encode()):
        assert hidden not in air
    resume(watch, secret)


@pytest.mark.parametrize("step", ["script", "code", "upload", "uploaded", "keep"])
def test_a_set_up_that_is_cut_off_leaves_the_watch_as_it_was(watches, step):
    whole, watch = watches(), watches()
    set_up(whole)
    lines = whole.received.split(b"\n")
    hello = next(n for n, line in enumerate(lines) if b"&&heartauth(" in line)
    keep = next(n for n, line in enumerate(lines) if n > hello and b'("AAAAA' in line) - 1
    at = {"script": 4, "code": hello, "upload": hello + 9, "uploaded": keep - 1, "keep": keep}
    before = contents(watch)
    with pytest.raises(Unavailable, match="went away"):
        set_up(watch, is_cut=after(at[step]))
    assert contents(watch) == before and watch.programmable and not watch.card


@pytest.mark.parametrize(
    "happening",
    [lambda watch: watch.advance(301), lambda watch: watch.change_app()],
    ids=["the machine falls silent", "an app starts"],
)
def test_a_set_up_that_is_never_kept_undoes_itself_on_a_link_that_stays(watches, happening):
    async def run():
        async with wired(watch) as conversation:
            await conversation.set_up(owner_of(watch))
            assert watch.files() and not watch.programmable
            happening(watch)
            watch.advance(1)
            assert contents(watch) == before and watch.programmable and not watch.card

    before = contents(watch := watches())
    asyncio.run(run())


def test_a_slip_in_the_code_can_be_mended_twice(watches):
    watch, slips = watches(), (lambda code: code[1:], lambda _: "0" * 20)
    with pytest.raises(BadInput, match="not the one that the watch showed"):
        set_up(watch, *slips, slips[1])
    assert not watch.files() and watch.programmable
    assert set_up(watch, *slips, str.lower)


def test_a_press_for_the_backlight_does_not_end_a_set_up(watches):
    def press_first(_code):
        watch.press()
        watch.advance(1)
        return code_on(watch)

    watch = watches()
    assert set_up(watch, press_first) and not watch.launches


def test_a_second_machine_leaves_the_first_and_a_later_program(watches):
    install(watch := watches(), later := with_version(99))
    first = Machine(watch)
    watch.set_programmable(True)
    secret = set_up(watch)
    assert later.file in watch.files() and not watch.programmable
    assert "another machine uses it" in resume(watch, secret, Conversation.uninstall)
    assert first.give_key()
    first.disconnect()
    with pytest.raises(Unavailable, match="no longer knows this machine"):
        resume(watch, secret)


def test_a_set_up_clears_away_protocol_1(watches):
    watch = watches()
    old = {"heartauth.code": "global.heartauth=print", "heartauth.m.00000000": "1"}
    for name, text in (old | {program.BOOT: old["heartauth.code"]}).items():
        watch.store(name, text)
    watch.change_app()
    set_up(watch)
    assert not old.keys() & set(watch.files())


def test_an_update_and_a_removal_go_through_the_closed_console(watches):
    owners = contents(watch := watches()).keys()
    install(watch, earlier := with_version(1))
    register(watch, program.machine_id(), SECRET)
    with pytest.raises(LinkLost):
        resume(watch, SECRET, is_cut=after(9))
    assert Machine(watch).connect().version == 1 and earlier.file in watch.files()
    watch.disconnected()
    watch.run(program.erased(r"^heartauth\.m\."))
    register(watch, program.machine_id(), SECRET)
    resume(watch, SECRET)
    assert program.current().file in watch.files() and earlier.file not in watch.files()
    assert "Took heartauth's program off" in resume(watch, SECRET, Conversation.uninstall)
    assert contents(watch).keys() == owners and not watch.programmable


def test_a_full_storage_leaves_the_earlier_program_working(watches, caplog):
    install(watch := watches(), earlier := with_version(1))
    register(watch, program.machine_id(), SECRET)
    refusal = "const write=s.write;s.write=(n,d,at,z)=>!at&&write.call(s,n,d,at,z)"
    watch.run(f'(s=>{{{refusal}}})(require("Storage"))')
    resume(watch, SECRET)
    assert "could not store a file" in caplog.text
    assert [name for name in watch.files() if ".c." in name] == [earlier.file]


@pytest.mark.parametrize("knows_tickets", [False, True])
def test_a_flood_of_reports_delays_no_challenge_and_fills_no_memory(knows_tickets):
    """The watch is authentic, but something has gone wrong with it."""

    async def run():
        console = Console(SimpleNamespace(is_connected=True, label="A"))
        events, heard = EventQueue("A", 4), []
        conversation = Conversation(console, PROFILE, events)
        resuming = asyncio.create_task(conversation.resume(SECRET))
        lines = []

        async def write(line):
            lines.append(line)

        async def pass_on():
            for _ in range(10):
                await asyncio.sleep(0)

        pumping = asyncio.create_task(console.pump(write))
        await pass_on()
        nonces = base64.b64decode(lines[-1].split(b'"')[1])[4:20] + bytes(16)
        watch = SecureChannel(SECRET, nonces)
        watch._sending, watch._receiving, watch._sent = watch._receiving, watch._sending, -1

        def say(frame):
            console.notified(b"~HA" + base64.b64encode(frame) + b"\n")

        say(bytes(4) + nonces + watch.seal(b'["hello",2,999]')[4:])
        await resuming
        conversation.listen(heard.append)
        ticket = 0
        for number in range(2000):
            samples = struct.pack("<2h", 13 * number % 2**15, 13) + bytes(26 + 36)
            say(watch.seal(struct.pack("<xBHI", 0, ticket, 1) + samples))
            say(watch.seal(b'["answer","unasked",""]'))
            if knows_tickets:
                await pass_on()
                for line in lines[-2:]:
                    order = watch.open(base64.b64decode(line.split(b'"')[1]))
                    ticket = msgspec.json.decode(order or b"{}").get("ticket", ticket)
        await pass_on()
        pumping.cancel()
        assert all(isinstance(each, keyholder.WearReport) for each in heard)
        assert events.backlog < 510 and len(heard) == 2000 if knows_tickets else len(lines) < 200

    asyncio.run(run())
