"""The public Python interface. docs/python.md describes it; every other name is internal.

Like the commands, it goes through the daemon if one runs, and otherwise uses the caller's store.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from numbers import Integral, Real
from os import PathLike, fspath
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heartauthd.common import extras
from heartauthd.common.errors import (
    BadInput,
    HeartauthError,
    NotEnoughSignal,
    NotEnrolled,
    Refused,
    Unavailable,
)
from heartauthd.common.parameters import EnrolParameters, VerifyParameters
from heartauthd.common.results import Enrolled, Identity, Verdict
from heartauthd.common.status import Status
from heartauthd.common.vocabulary import Decision, Kind, Level, Mode, Protocol
from heartauthd.frontend import opening
from heartauthd.frontend.evaluation import Evaluated, Outputs
from heartauthd.frontend.opening import SourceChoice as Source
from heartauthd.ipc import protocol as requests

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from heartauthd.frontend.listed import Row
    from heartauthd.lab.evaluation.manifest import Manifest

_Path = str | PathLike[str]
_Recordings = _Path | Iterable[tuple[object, object, object, Source | _Path]]

__all__ = [
    "BadInput",
    "Decision",
    "Enrolled",
    "Evaluated",
    "HeartauthError",
    "Identity",
    "NotEnoughSignal",
    "NotEnrolled",
    "Refused",
    "Source",
    "Status",
    "Unavailable",
    "Verdict",
    "enrol",
    "evaluate",
    "identify",
    "open_source",
    "status",
    "verify",
]


def open_source(
    where: "_Path | ArrayLike" = "ble",
    *,
    signal: str | None = None,
    channel: str | None = None,
    rate_hz: float | None = None,
    start_s: float | None = None,
    duration_s: float | None = None,
    acceleration_g: "ArrayLike | None" = None,
    time: str | None = None,
) -> Source:
    """As `--source` and its flags. It is read when it is used, and can be used again.

    `where` may also be an array with a row for each sample, which needs `signal` and `rate_hz`.
    """
    for name, value in (("rate_hz", rate_hz), ("duration_s", duration_s)):
        if value is not None and not (isinstance(value, Real) and 0 < value < float("inf")):
            raise BadInput(f"{name} must be a number above 0")
    if start_s is not None and not (isinstance(start_s, Real) and 0 <= start_s < 1e9):
        raise BadInput("start_s must be a number of seconds from 0")
    kind = Kind(_one_of(signal, *Kind)) if signal else None
    if isinstance(where, str | PathLike):
        if acceleration_g is not None:
            raise BadInput("acceleration_g is for an array of samples")
        flags = (start_s, duration_s, channel, rate_hz, kind, time)
        return Source(fspath(where), None, *flags, quiet=True)
    from heartauthd.frontend.listed import ArrayChoice
    from heartauthd.recordings.arrays import ArraySignal

    if not kind or not rate_hz:
        raise BadInput('an array needs rate_hz, and signal="ecg" or signal="ppg"')
    if channel is not None or time is not None:
        raise BadInput("an array has no named columns", "Pass only the columns that you want.")
    array = ArraySignal.of(where, rate_hz, kind, acceleration_g)
    name = f"the array {array.digest}"
    return ArrayChoice(name, None, start_s, duration_s, quiet=True, array=array)


def enrol(
    user: str,
    source: Source | _Path,
    *,
    mode: str = "new",
    method: str | None = None,
    allow_stranger: bool = False,
) -> Enrolled:
    """`mode` is `new`, `add` or `replace`. Through the daemon it needs root.

    Signal that is clearly someone else's is `Refused`, unless `allow_stranger` is true.
    """
    if not isinstance(method, str | None):
        raise BadInput("only `evaluate` takes a method of your own", "Here, name one of ours.")
    wanted = EnrolParameters(
        opening.user_or_caller(user),
        method,
        Mode(_one_of(mode, *Mode)),
        allow_stranger=allow_stranger is True,
    )
    choice = _source(source)
    backend = opening.backend()
    earlier = backend.run(requests.List(wanted.user)) if wanted.mode is Mode.ADD else []
    live, upload = choice.open(earlier)
    return backend.run(requests.Enroll(wanted, live), upload)


def verify(user: str, source: Source | _Path, *, level: str | None = None) -> Verdict:
    """`level` is `strict`, `standard` or `lenient`. Only a `decision` of `match` is a match."""
    wanted = VerifyParameters(opening.user_or_caller(user), _level(level))
    return opening.verify(wanted, _source(source))


def identify(source: Source | _Path, *, level: str | None = None) -> Identity:
    """Names the enrolled person in a recording. `user` is None unless `decision` is `match`."""
    return opening.identify(_source(source), _level(level))


def status(user: str | None = None) -> Status:
    """What the daemon knows of the user's wear. The default is the caller."""
    return opening.daemon().run(requests.Status(opening.user_or_caller(user)))


def evaluate(
    recordings: _Recordings,
    protocol: str,
    methods: Any = (),
    *,
    others: Iterable[_Recordings] = (),
    unseen: bool = False,
    installed: bool = False,
    sittings: int = 1,
    ignore_motion: bool = False,
    seed: int = 0,
    jobs: int = 1,
    report: _Path | None = None,
    scores: _Path | None = None,
    plot: _Path | None = None,
    record_seconds: int | None = None,
    coefficients: int | None = None,
    derivatives: bool | None = None,
    paper: str | None = None,
    quick: bool = False,
) -> Evaluated:
    """As `heartauth evaluate`, where `others` is `--with`.

    `recordings` is a manifest's path, or rows of `(person, session, day, source)`. `methods` is
    one method or a list of them: a name, `MODULE:NAME`, a function, a class or an instance.
    """
    extras.require("heartauthd.lab", "an evaluation")
    from heartauthd.lab.evaluation.plan import Plan
    from heartauthd.lab.evaluation.work import Work

    chosen = Protocol(_one_of(protocol, *Protocol))
    _check_whole("sittings", sittings, 1, 6)
    _check_whole("seed", seed, 0, 2**31 - 1)
    _check_whole("jobs", jobs, 1, 1024)
    if record_seconds is not None:
        record_seconds = _check_whole("record_seconds", record_seconds, 3, 60)
    if coefficients is not None:
        coefficients = _check_whole("coefficients", coefficients, 1, 20)
    if paper is not None:
        _one_of(paper, "santos", "lim-hmm", "lim-dbn", "lynn", "cordes")
    listed = [others] if isinstance(others, str | PathLike) else others
    plan = Plan(
        replace(_manifest(recordings, "recordings"), ignore_motion=ignore_motion),
        chosen,
        methods,
        others=[_manifest(other, f"other recordings {n}") for n, other in enumerate(listed, 1)],
        unseen=unseen,
        installed=installed,
        sittings=sittings,
        record_seconds=record_seconds,
        coefficients=coefficients,
        derivatives=None if derivatives is None else bool(derivatives),
        paper=paper,
        quick=quick,
    )
    outputs = Outputs(*(Path(path) if path else None for path in (report, scores, plot)))
    outputs.check(plan)
    result = Evaluated(plan.run(Work(int(seed), int(jobs))))
    outputs.write(result)
    return result


def _manifest(recordings: _Recordings, name: str) -> "Manifest":
    from heartauthd.frontend.listed import manifest_of
    from heartauthd.lab.evaluation.manifest import parse_manifest_argument

    if isinstance(recordings, str | PathLike):  # A reused worker may be in another directory.
        return parse_manifest_argument(str(Path(recordings).absolute()))
    return manifest_of(name, _rows(recordings, name))


def _rows(rows: object, name: str) -> Iterator["Row"]:
    for row in rows if isinstance(rows, Iterable) else [rows]:
        if not isinstance(row, tuple | list) or len(row) != 4:
            raise BadInput(
                f"the {name} must be a manifest's path, or rows of (person, session, day, source)"
            )
        yield row[0], row[1], row[2], _source(row[3])


def _source(source: object) -> Source:
    if isinstance(source, str | PathLike):
        return open_source(source)
    if not isinstance(source, Source):
        raise BadInput(
            f"a source cannot be of the type {type(source).__name__}",
            "Give a path, or for samples: open_source(samples, signal=..., rate_hz=...)",
        )
    return source


def _level(level: str | None) -> Level | None:
    return Level(_one_of(level, *Level)) if level else None


def _check_whole(name: str, value: object, least: int, most: int) -> int:
    if not (isinstance(value, Integral) and least <= int(value) <= most):
        raise BadInput(f"{name} must be a whole number from {least} to {most}")
    return int(value)


def _one_of(value: str, *choices: str) -> str:
    if value not in choices:
        raise BadInput(f"{value!r} is not one of {', '.join(choices)}")
    return value
