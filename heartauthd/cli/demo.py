"""demo, and how its stories are printed."""

from typing import TYPE_CHECKING

from heartauthd.cli.terminal import say

if TYPE_CHECKING:
    from heartauthd.common.events import Change

DESK_DBM, KITCHEN_DBM = -55, -85


def demo() -> None:
    """Tell the whole story on simulated people, in a scratch store."""
    import asyncio
    from pathlib import Path
    from tempfile import TemporaryDirectory

    from heartauthd.cli import story

    with TemporaryDirectory(prefix="heartauth-demo-") as folder:
        asyncio.run(story.tell(Path(folder)))


def heading(text: str) -> None:
    say()
    say(text)


def happened(time_s: float, text: str) -> None:
    say(f"   {time_s:5.0f} s  {text}")


def changed(change: "Change") -> None:
    lock = "; the session locks" if change.state == "locked" else ""
    happened(change.time, f"{change.state}: {change.reason}{lock}")
