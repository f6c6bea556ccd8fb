"""remove."""

from typing import Annotated

from typer import Option

from heartauthd.cli import options, terminal


def remove(
    user: options.User = None,
    device: Annotated[
        str | None,
        Option(help="Only this device's address, or `ecg` or `ppg` for a recording's template."),
    ] = None,
) -> None:
    """Erase a person's templates and stored signal, and take the program off their watch."""
    import asyncio

    from heartauthd.cli import opening

    name = opening.user_or_caller(user)
    slot = device and (device.upper() if ":" in device else device.lower())
    for note in asyncio.run(opening.backend().remove(name, slot)):
        terminal.say(note)
    terminal.say(f"Erased {f'the enrolment {slot}' if slot else 'every enrolment'} of {name}.")
