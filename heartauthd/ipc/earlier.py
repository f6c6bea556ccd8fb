"""Calls by name, for the commands that do not make their requests with `ask` yet."""

from typing import Any

import msgspec

from heartauthd.common.parameters import Live
from heartauthd.ipc import protocol as p


class EarlierCalls:
    def __getattr__(self, name: str) -> Any:
        if name not in _CALLS:
            raise AttributeError(name)
        return lambda *arguments, **named: _CALLS[name](self, *arguments, **named)


def _split(source: Any) -> Any:
    return (source, None) if isinstance(source, Live) else (None, source)


async def _hello(backend: Any) -> Any:
    return msgspec.to_builtins(await backend.ask(p.Hello()))


async def _watch(backend: Any, user: str, live: Live) -> Any:
    return backend.listen(p.Signal(user, live))


def _enrol(b: Any, order: Any, source: Any, news: Any, cohort: Any = None, ask: Any = None) -> Any:
    live, upload = _split(source)
    return b.ask(p.Enroll(order, live, bool(ask), bool(ask)), upload, news, ask)


_CALLS: dict[str, Any] = {
    "hello": _hello,
    "watch": _watch,
    "enrol": _enrol,
    "summaries": lambda b, user: b.ask(p.List(user)),
    "trail": lambda b, user, n, since=None, events=(): b.ask(p.Log(user, n, since, tuple(events))),
    "status": lambda b, user: b.ask(p.Status(user)),
    "follow": lambda b, user: b.news(p.Follow(user)),
    "pause": lambda b, *fields: b.ask(p.Pause(*fields)),
    "diagnose": lambda b, user: b.ask(p.Diagnose(user)),
    "lock": lambda b, user: b.ask(p.Lock(user)),
    "reload": lambda b: b.ask(p.Reload()),
    "export_enrolments": lambda b, user: b.ask(p.Export(user)),
    "import_enrolments": lambda b, user, data, new: b.ask(p.Import(user, len(data), new), data),
    "verify": lambda b, o, s, news: b.ask(p.Verify(o, _split(s)[0]), _split(s)[1], news),
    "rehearse": lambda b, user, source, news: b.ask(p.Rehearse(user), source, news),
    "monitor": lambda b, user, live, news: b.ask(p.Monitor(user, live), None, news),
}
