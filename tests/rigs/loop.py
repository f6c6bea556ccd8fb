"""An event loop on a thread of its own, on which emulated peers run while a test waits."""

import asyncio
import inspect
import threading


class Loop:
    def __init__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()

    def run(self, function, *arguments):
        """Call a function, or a coroutine function, on that thread."""

        async def call():
            result = function(*arguments)
            return await result if inspect.isawaitable(result) else result

        return asyncio.run_coroutine_threadsafe(call(), self._loop).result(30)

    def close(self):
        async def end_all():
            """A message that is still on its way can start one more task."""
            for _ in range(20):
                for task in asyncio.all_tasks() - {asyncio.current_task()}:
                    task.cancel()
                await asyncio.sleep(0)
            self._loop.stop()

        asyncio.run_coroutine_threadsafe(end_all(), self._loop)
        self._thread.join()
