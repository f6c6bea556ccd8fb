"""demo."""


def demo() -> None:
    """Tell the whole story on simulated people, in a scratch store."""
    import asyncio
    from pathlib import Path
    from tempfile import TemporaryDirectory

    from heartauthd.cli import story

    with TemporaryDirectory(prefix="heartauth-demo-") as folder:
        asyncio.run(story.tell(Path(folder)))
