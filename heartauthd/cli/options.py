"""Arguments and options that several commands share."""

import math
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from heartauthd.common.vocabulary import Kind, Level


def positive(value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise typer.BadParameter("must be a number above 0")
    return value


def _not_negative(value: float | None) -> float | None:
    if value is not None and not 0 <= value < 1e9:
        raise typer.BadParameter("must be a number of seconds from 0")
    return value


User = Annotated[str | None, Argument(help="Defaults to you, also under sudo.", show_default=False)]
UserOrAll = Annotated[str | None, Argument(help="Defaults to everyone whom you may see.")]
Source = Annotated[str, Option(help="`ble`, `ble:ADDRESS`, `sim:NAME`, or a recording's path.")]
Profile = Annotated[str | None, Option(help="A device profile. Defaults to the recognised model.")]
Start = Annotated[
    float | None, Option(callback=_not_negative, help="Skip this many seconds of a recording.")
]
Duration = Annotated[float | None, Option(callback=positive, help="Use at most this many seconds.")]
Channel = Annotated[
    str | None, Option(help="A recording's lead or column: its name, or its number from 1.")
]
Signal = Annotated[
    Kind | None, Option(case_sensitive=False, help="What a recording's unnamed column holds.")
]
Rate = Annotated[
    float | None, Option(callback=positive, help="Samples a second, for a table with no times.")
]
Time = Annotated[
    str | None,
    Option(metavar="COLUMN", help="A table's column of times: its name, its number, or `none`."),
]
Method = Annotated[str | None, Option(help="One of `heartauth methods`. Defaults to beats.")]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Plot = Annotated[Path | None, Option(help="Draw the beats into this .png, .svg or .pdf file.")]
Strictness = Annotated[
    Level | None,
    Option(help="False accepts per attempt: strict 0.1 %, standard 1 % (default), lenient 7 %."),
]
Verbose = Annotated[bool, Option("--verbose", "-v", help="Also print scores and error rates.")]
Yes = Annotated[bool, Option("--yes", "-y", help="Do not ask first.")]
