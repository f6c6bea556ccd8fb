import asyncio
from contextlib import aclosing, asynccontextmanager

import pytest

from heartauthd.brokers.asking import Strength, ask
from heartauthd.common.errors import Unavailable

ADDRESS = "A0:9E:1A:00:00:01"


@asynccontextmanager
async def broker(path, answers):
    """Each answer comes in parts, with a wait before each part."""

    async def serve(reader, writer):
        await reader.readline()
        for wait_s, part in answers.pop(0):
            await asyncio.sleep(wait_s)
            writer.write(part)
        writer.close()

    async with await asyncio.start_unix_server(serve, path):
        yield path


async def test_readings_keep_their_order_whether_the_broker_is_quick_slow_or_at_a_loss(tmp_path):
    answers = [[(0, b"-50\n")], [(0.6, b"-6"), (0.1, b"0\n")], [(0, b"\n")], [], [(0, b"-70\n")]]
    async with (
        broker(tmp_path / "s", answers) as path,
        aclosing(Strength(path).readings(ADDRESS)) as readings,
    ):
        assert [await anext(readings) for _ in range(5)] == [-50, -60, None, None, -70]


async def test_a_long_answer_comes_whole_and_half_an_answer_is_a_fault(tmp_path):
    async with broker(tmp_path / "s", [[(0, b"x" * 100_000 + b"\n")], [(0, b"lock")]]) as path:
        assert await ask(path, "origin 1") == "x" * 100_000
        with pytest.raises(Unavailable, match="broker"):
            await ask(path, "account alice")
