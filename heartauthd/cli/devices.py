"""scan, test, record and profiles."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from heartauthd.cli import options, terminal
from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.locations import Home

if TYPE_CHECKING:
    from heartauthd.frontend.opening import SourceChoice
    from heartauthd.sources.source import Source

_SIMULATED_S = 60.0


def scan(
    timeout: Annotated[float, Option(callback=options.positive, help="Seconds to listen.")] = 5.0,
    everything: Annotated[bool, Option("--all", help="Also list unsupported devices.")] = False,
    json: options.Json = False,
) -> None:
    """List the wearables in range."""
    import asyncio

    from heartauthd.bluetooth import discovery
    from heartauthd.bluetooth.profiles import Catalogue

    catalogue, found = Catalogue.load(Home.for_commands().profiles), []
    for seen in asyncio.run(discovery.scan(timeout)):
        if (profile := catalogue.recognise(seen.name, seen.services)) or everything:
            model = profile and catalogue.get(profile).model
            found.append(
                {
                    "address": seen.address,
                    "name": seen.name,
                    "model": model,
                    "profile": profile,
                    "rssi": seen.rssi,
                    "can": profile
                    and ("lock, unlock" if catalogue.get(profile).can.proves_wear else "lock"),
                }
            )
    if not found:
        raise discovery.none_in_range()
    terminal.records(found, json)


def test(
    source: options.Source = "ble",
    profile: options.Profile = None,
    duration: options.Duration = None,
    channel: options.Channel = None,
    rate: options.Rate = None,
    signal: options.Signal = None,
    time: options.Time = None,
) -> None:
    """Draw the live waveform with heart rate, motion, quality, steps and signal strength."""
    import asyncio

    from heartauthd.cli import scope
    from heartauthd.frontend.opening import SourceChoice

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
    """Save a live stream as a CSV recording, until Ctrl-C or --duration."""
    import asyncio

    from heartauthd.brokers.asking import Strength
    from heartauthd.common.files import check_output
    from heartauthd.frontend.opening import SourceChoice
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
            terminal.note(f"Recording {stream.sensor.label}. Ctrl-C ends it.")
            device, broker = stream.sensor.device, Strength(Home.for_commands().strength)
            strength = broker.readings(device.address) if device else None
            await recorder.record(stream, duration, strength)

    try:
        with suppress(KeyboardInterrupt):
            asyncio.run(run())
    finally:
        terminal.say(
            f"Saved {recorder.saved_s:.0f} s to {file}."
            if recorder.saved_s
            else "Nothing was saved."
        )


async def _open(choice: "SourceChoice", duration_s: float | None) -> "Source":
    """The user's bound device, through the daemon if it holds it; else any device, directly."""
    from heartauthd.cli import questions
    from heartauthd.daemon.local import Local
    from heartauthd.frontend import opening
    from heartauthd.ipc import protocol

    if not choice.is_live:
        duration_s = duration_s or (_SIMULATED_S if choice.is_simulated else None)
        return replace(choice, duration_s=duration_s).recorded()
    live, user = choice.live(), opening.user_or_caller(None)
    with suppress(Unavailable):  # These commands need no store, so they work with no daemon too.
        backend = opening.backend()
        bound = [each.address for each in await backend.ask(protocol.List(user)) if each.address]
        if bound and live.address in (None, *bound):
            return backend.listen(protocol.Signal(user, live))
    return Local(Home.for_commands()).connect(live, (), may_pair=True, ask=questions.asker())


def profiles(
    files: Annotated[
        list[Path] | None, Argument(help="Check these files, not the installed ones.")
    ] = None,
    json: options.Json = False,
) -> None:
    """List and check the device profiles."""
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
    terminal.records(found, json)
    if catalogue.faults:
        raise BadInput("; ".join(map(str, catalogue.faults.values())))
