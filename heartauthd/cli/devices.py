"""scan, test, record and profiles."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from heartauthd.brokers.asking import Strength
from heartauthd.cli import options, terminal
from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.files import check_output
from heartauthd.common.locations import Home
from heartauthd.common.text import note, say
from heartauthd.frontend import opening
from heartauthd.frontend.opening import SourceChoice
from heartauthd.ipc import protocol

if TYPE_CHECKING:
    from heartauthd.sources.source import Source

_SIMULATED_S = 60.0


def scan(
    timeout: Annotated[float, Option(callback=options.positive, help="Seconds to listen.")] = 5.0,
    everything: Annotated[bool, Option("--all", help="Also list unsupported devices.")] = False,
    json: options.Json = False,
) -> None:

    from heartauthd.bluetooth import discovery
    from heartauthd.bluetooth.profiles import Catalogue

    catalogue = Catalogue.load(Home.for_commands().profiles)
    found = []
    for seen in asyncio.run(discovery.scan(timeout)):
        model = can = None
        if name := catalogue.recognise(seen.name, seen.services):
            profile = catalogue.get(name)
            model = profile.model
            can = "lock, unlock" if profile.can.proves_wear else "lock"
        if name or everything:
            row = {"address": seen.address, "name": seen.name, "model": model, "profile": name}
            found.append({**row, "rssi": seen.rssi, "can": can})
    if not found:
        raise discovery.none_in_range()
    _show(found, json)


def test(
    source: options.Source = "ble",
    profile: options.Profile = None,
    duration: options.Duration = None,
    channel: options.Channel = None,
    rate: options.Rate = None,
    signal: options.Signal = None,
    time: options.Time = None,
) -> None:

    from heartauthd.cli import scope

    choice = SourceChoice(source, profile, None, None, channel, rate, signal, time=time)

    async def run() -> None:
        await scope.show(await _open(choice, duration), duration)

    asyncio.run(run())


def record(
    file: Annotated[Path, Argument(help="The CSV file to make; only you can read it.")],
    source: options.Source = "ble",
    profile: options.Profile = None,
    duration: options.Duration = None,
    channel: options.Channel = None,
    rate: options.Rate = None,
    force: Annotated[bool, Option("--force", help="Replace the file if it exists.")] = False,
    signal: options.Signal = None,
    time: options.Time = None,
) -> None:

    from heartauthd.recordings.writer import Recorder

    check_output(file)
    if (file.exists() or file.is_symlink()) and not force:
        raise BadInput(f"{file} exists", "Choose another name, or replace it with --force.")
    recorder = Recorder(file)
    choice = SourceChoice(source, profile, None, None, channel, rate, signal, time=time)

    async def run() -> None:
        async with await _open(choice, duration) as stream:
            if not stream.sensor.can.gives_waveform:
                raise BadInput(f"{stream.sensor.label} sends only a heart rate, and no waveform")
            note(f"Recording {stream.sensor.label}. Ctrl-C ends it.")
            device, broker = stream.sensor.device, Strength(Home.for_commands().strength)
            strength = broker.readings(device.address) if device else None
            await recorder.record(stream, duration, strength)

    try:
        with suppress(KeyboardInterrupt):
            asyncio.run(run())
    finally:
        saved_s = recorder.saved_s
        say(f"Saved {saved_s:.0f} s to {file}." if saved_s else "Nothing was saved.")


async def _open(choice: SourceChoice, duration_s: float | None) -> "Source":
    """The user's bound device, through the daemon if it holds it; else any device, directly."""
    from heartauthd.daemon.local import Local

    if not choice.is_live:
        duration_s = duration_s or (_SIMULATED_S if choice.is_simulated else None)
        return replace(choice, duration_s=duration_s).recorded()
    live, user = choice.live(), opening.user_or_caller(None)
    with suppress(Unavailable):  # These commands need no store, so they work with no daemon too.
        backend = opening.backend()
        bound = [each.address for each in await backend.ask(protocol.List(user)) if each.address]
        if bound and live.address in (None, *bound):
            return backend.listen(protocol.Signal(user, live))
    return Local(Home.for_commands()).connect(live, (), may_pair=True, ask=terminal.asker())


def profiles(
    files: Annotated[
        list[Path] | None, Argument(help="Check these files, not the installed ones.")
    ] = None,
    json: options.Json = False,
) -> None:
    from heartauthd.bluetooth.profiles import Catalogue

    catalogue = Catalogue.of(files) if files else Catalogue.load(Home.for_commands().profiles)
    found = [
        {
            "profile": name,
            "model": p.model,
            "protocol": p.protocol,
            "signal": p.heart.kind if p.can.gives_waveform else "rate",
            "rate_hz": p.heart.rate_hz,
            "file": str(catalogue.paths[name]),
        }
        for name, p in catalogue.profiles.items()
    ]
    _show(found, json)
    if catalogue.faults:
        raise BadInput("; ".join(map(str, catalogue.faults.values())))


def _show(found: Sequence[Mapping[str, object]], as_json: bool) -> None:
    if as_json:
        terminal.say_json(found)
    elif found:
        rows = [[value or "-" for value in each.values()] for each in found]
        terminal.table([key.upper() for key in found[0]], rows)
