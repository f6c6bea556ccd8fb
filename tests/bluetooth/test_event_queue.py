import asyncio

from heartauthd.bluetooth.event_queue import EventQueue
from heartauthd.signals.samples import Battery


async def test_a_stream_that_is_stopped_just_as_it_falls_due_is_no_fault():
    events = EventQueue("the watch", stall_s=0, first_data_s=0)
    events.expect("reports")
    reading = asyncio.create_task(anext(events))
    await asyncio.sleep(0)  # The reader finds it late, and gives it a moment more.
    events.expect_nothing()
    events.put(Battery(80))
    assert await reading == Battery(80)
