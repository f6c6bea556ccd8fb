"""A background model: statistics of other people, thresholds, and measured error rates."""

import hashlib
import zipfile
from dataclasses import dataclass
from functools import cached_property
from math import inf
from pathlib import Path

import msgspec
import numpy as np

from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.locations import shipped
from heartauthd.common.packing import pack, unpack
from heartauthd.common.vocabulary import Kind, Level, Protocol
from heartauthd.matching.method import Arrays, Method

FORMAT = 1
# What a match must show on another day before it may stand in for a password.
_STRONG_EER = 0.05
_STRONG_PEOPLE = 10


class Rates(msgspec.Struct, frozen=True):
    """Error rates on people whom the model and its thresholds were not fitted on."""

    corpus: str
    protocol: Protocol
    people: int
    eer: float | None
    far: dict[Level, float | None]
    frr: dict[Level, float | None]
    undecided: float


class Calibration(msgspec.Struct, frozen=True):
    """An attempt is accepted at its level's threshold, and given up below `reject`."""

    thresholds: dict[Level, float]
    reject: float
    resume: dict[Level, float] | None = None


class Record(msgspec.Struct, frozen=True):
    method: str
    kind: Kind
    corpora: tuple[str, ...]
    calibration: Calibration | None = None
    measured: tuple[Rates, ...] = ()
    format: int = FORMAT


@dataclass(frozen=True)
class Background:
    record: Record
    arrays: Arrays

    def bounds(self, method: Method, level: Level, resuming: bool = False) -> tuple[float, float]:
        """The scores at which an attempt stops: to accept, and to reject."""
        if calibration := self.record.calibration:
            thresholds = (resuming and calibration.resume) or calibration.thresholds
            return thresholds[level], calibration.reject
        return method.natural_threshold, -inf

    def rates(self, protocol: Protocol) -> Rates | None:
        """As measured on the first corpus that allows this protocol."""
        measured = (r for r in self.record.measured if r.protocol is protocol and r.eer is not None)
        return next(measured, None)

    @property
    def strong(self) -> bool:
        """Whether a match is worth enough to trust a wear without a password."""
        other_day = [r for r in self.record.measured if r.protocol is Protocol.OTHER_DAY]
        enough = [r for r in other_day if r.people >= _STRONG_PEOPLE]
        good = all(r.eer is not None and r.eer <= _STRONG_EER for r in enough)
        return self.record.calibration is not None and bool(enough) and good

    def worth(self) -> str:
        """One or two sentences on what a match means with this kind of signal."""
        if self.record.calibration is None:
            return "This method has no calibrated false-accept rate, so it never grants a login."
        spans = {
            Protocol.SAME_WEAR: "within one wear",
            Protocol.SAME_DAY: "on the same day",
            Protocol.OTHER_DAY: "on another day",
        }
        quoted = {text: r for protocol, text in spans.items() if (r := self.rates(protocol))}
        comparable = (r for r in self.record.measured if r.protocol in spans)
        worst = max(comparable, key=lambda r: r.eer or 0, default=None)
        if worst and worst.eer and worst not in quoted.values():
            quoted[f"on the hardest set, {worst.corpus}"] = worst
        figures = [
            f"{r.eer:.1%} {text} ({r.frr[Level.STANDARD] or 0:.0%} of owners refused)"
            for text, r in quoted.items()
        ]
        measured = f"Equal error rate on {self.record.kind.name}: {', '.join(figures)}. "
        strength = "On a bonded device, a strict match can stand in for the password."
        if self.strong and (later := self.rates(Protocol.OTHER_DAY)):
            refused = later.frr[Level.STRICT] or 0
            strength += f" That level refuses {refused:.0%} of owners on another day."
        else:
            strength = "That is too weak to log in with: the password must vouch for each wear."
        return (measured if figures else "No error rate has been measured. ") + strength

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for name in sorted(self.arrays):
            digest.update(name.encode() + self.arrays[name].tobytes())
        return digest.hexdigest()[:16]

    def to_bytes(self) -> bytes:
        record = np.frombuffer(msgspec.json.encode(self.record), np.uint8)
        return pack({**self.arrays, "record": record})


def file_name(method: str, kind: Kind) -> str:
    return f"{method}-{kind}.npz"


def load_background(method: str, kind: Kind, site: Path | None = None) -> Background:
    """The site's own model if it has one, else the shipped one."""
    paths = [
        folder / file_name(method, kind) for folder in (site, shipped("backgrounds")) if folder
    ]
    path = next((path for path in paths if path.exists()), None)
    refit = "Fit one with `heartauth background fit MANIFEST`."
    if path is None:
        raise Unavailable(f"there is no background model for {method} on {kind.name}", refit)
    try:
        arrays = unpack(path.read_bytes())
        record = msgspec.json.decode(arrays.pop("record").tobytes(), type=Record)
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, msgspec.MsgspecError) as e:
        raise BadInput(f"cannot read the background model {path}", f"Remove it. {refit}") from e
    if (record.method, record.kind, record.format) != (method, kind, FORMAT):
        raise BadInput(f"{path} is for another method, signal or release", f"Remove it. {refit}")
    return Background(record, arrays)
