"""Runs a coroutine for a caller who cannot await it."""

import asyncio
from collections.abc import Coroutine
from concurrent.futures import Future, wait
from threading import Thread
from typing import Any, TypeVar

T = TypeVar("T")
# A signal that arrives just before a wait begins is noticed only when that wait ends.
_LOOK_UP_S = 0.2


def finish(work: Coroutine[Any, Any, T]) -> T:
    """As `asyncio.run`, but also where a loop is running already, as in a notebook."""
    if not _in_a_loop():
        return asyncio.run(work)
    wanted, outcome = Future[None](), Future[T]()

    async def run() -> T:
        task = asyncio.create_task(work)
        asyncio.wrap_future(wanted).add_done_callback(lambda _: task.cancel())
        return await task

    def serve() -> None:
        try:
            outcome.set_result(asyncio.run(run()))
        except BaseException as error:
            outcome.set_exception(error)

    thread = Thread(target=serve)
    try:
        thread.start()
        while not outcome.done():
            wait([outcome], _LOOK_UP_S)
        return outcome.result()
    finally:
        wanted.cancel()  # If the wait was interrupted, the work must end and let its device go.
        if thread.ident:
            outcome.exception()


def _in_a_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True
