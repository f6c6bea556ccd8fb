"""A background model: statistics of other people, thresholds, and measured error rates."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf, isclose
from pathlib import Path
from statistics import median

import msgspec
import numpy as np

from heartauthd.common.errors import BadInput, Unavailable
from heartauthd.common.locations import shipped
from heartauthd.common.packing import pack, unpack
from heartauthd.common.vocabulary import Kind, Level, Protocol
from heartauthd.matching.catalogue import METHODS
from heartauthd.matching.method import Arrays, Method
from heartauthd.signals.samples import Sensor, Window

# Wider than a device's clock is off, and narrower than the step from 128 to 130 Hz.
_SAME_RATE = 0.01


class Origin(msgspec.Struct, frozen=True):
    """What is known of the sensor behind some signal, which decides whose model may score it.

    `profile` is a bound device's, or the one that was named for a recording.
    """

    profile: str | None
    rates_hz: tuple[float, ...]

    @classmethod
    def of(cls, sensor: Sensor, sittings: Iterable[Sequence[Window]]) -> "Origin":
        profile = sensor.device.profile if sensor.device else sensor.profile
        return cls.at(profile, (median(w.rate_hz for w in windows) for windows in sittings))

    @classmethod
    def at(cls, profile: str | None, rates_hz: Iterable[float]) -> "Origin":
        return cls(profile, tuple(sorted({round(float(rate), 1) for rate in rates_hz})))

    def covers(self, signal: "Origin") -> bool:
        """Names decide where both have one. Otherwise another rate is another sensor."""
        if self.profile and signal.profile:
            return self.profile == signal.profile
        return all(
            any(isclose(rate, own, rel_tol=_SAME_RATE) for own in self.rates_hz)
            for rate in signal.rates_hz
        )


# A model for one sensor has its own format, so that no older release uses it for all sensors.
FORMAT, SENSOR_FORMAT = 1, 2
# What `strict` must show on another day before a match may stand in for a password. Fewer people
# have too few pairs to show such a rate, and a threshold that nobody passes shows nothing.
_STRONG_FAR, _STRONG_FRR, STRONG_PEOPLE = 0.0015, 0.8, 50
# A level is beyond a method that refuses more than this share of genuine tries in every corpus.
MAX_REFUSED = 0.9
_LATER = (Protocol.WEEKS, Protocol.OTHER_DAY)
_REFIT = "Fit one with `heartauth background fit MANIFEST`."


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
    """An attempt is accepted at its level's threshold, and given up below `reject`.

    A vouched wear is learned from `learn` on. `set_on` names people, as `corpus/person`, who set
    thresholds but fitted nothing else. The levels in `beyond` refused practically every owner.
    """

    thresholds: dict[Level, float]
    reject: float
    resume: dict[Level, float] | None = None
    learn: float | None = None
    set_on: tuple[str, ...] = ()
    beyond: tuple[Level, ...] = ()


class Record(msgspec.Struct, frozen=True):
    """A site's model has the `origin` of the recordings that it was fitted on, and a digest of
    each in `recordings`, by corpus. A model with no origin is for every sensor."""

    method: str
    kind: Kind
    corpora: tuple[str, ...]
    calibration: Calibration | None = None
    measured: tuple[Rates, ...] = ()
    format: int = FORMAT
    origin: Origin | None = None
    recordings: dict[str, list[str]] = {}
    scoring: int = 1


@dataclass(frozen=True)
class Background:
    """`replaces_outdated` says that the site has a model of its own, but for an earlier scoring."""

    record: Record
    arrays: Arrays
    replaces_outdated: bool = False

    def offers(self, level: Level) -> bool:
        """Whether a verdict at that level would say anything about the person."""
        if not (calibration := self.record.calibration):
            return level is not Level.STRICT  # These pass 1 to 20 % of strangers.
        refused = [frr for r in self.record.measured if (frr := r.frr[level]) is not None]
        return level not in calibration.beyond and min(refused, default=0) <= MAX_REFUSED

    def check_level(self, level: Level) -> None:
        if self.offers(level):
            return
        why = "it would refuse practically every owner"
        if not self.record.calibration:
            why = "it has no calibrated false-accept rate"
        method = f"the method {self.record.method} on {self.record.kind.name}"
        raise BadInput(f"the level {level} is beyond {method}: {why}", self._level_advice())

    def _level_advice(self) -> str:
        offered = " or ".join(f"--level {level}" for level in Level if self.offers(level))
        if not offered:
            return "Enrol again with another method."
        return f"Verify with {offered}, or enrol again with another method."

    def bounds(self, method: Method, level: Level, resuming: bool = False) -> tuple[float, float]:
        """The scores at which an attempt stops: to accept, and to reject."""
        if calibration := self.record.calibration:
            thresholds = (resuming and calibration.resume) or calibration.thresholds
            return thresholds[level], calibration.reject
        return method.natural_threshold, -inf

    def rates(self, protocol: Protocol) -> Rates | None:
        """As measured on the most people."""
        measured = (r for r in self.record.measured if r.protocol is protocol and r.eer is not None)
        return max(measured, key=lambda rates: rates.people, default=None)

    @property
    def strong(self) -> bool:
        """Whether a match is worth enough to trust a wear without a password."""
        large = [r for r in self.record.measured if r.people >= STRONG_PEOPLE]
        holds = all((r.far[Level.STRICT] or 0) <= _STRONG_FAR for r in large)
        shown = (r for r in large if r.protocol in _LATER and r.far[Level.STRICT] is not None)
        useful = any((frr := r.frr[Level.STRICT]) is not None and frr <= _STRONG_FRR for r in shown)
        return self.record.calibration is not None and holds and useful

    def caution(self) -> str:
        """One line, where a match is worth too little to log in with."""
        if self.strong:
            return ""
        weak = "A pulse wave tells people apart only weakly"
        if self.record.kind is Kind.ECG:
            weak = "This method is not known to be accurate enough"
        said = f"{weak}, so each time you put a device on, it needs your password once."
        if not self.offers(Level.STANDARD):
            said += f" The level standard is beyond this method. {self._level_advice()}"
        if self.replaces_outdated:
            said += f" This site's own model is for an earlier scoring, and is not used. {_REFIT}"
        return said

    def worth(self) -> str:
        """A few sentences on what a match means with this kind of signal."""
        if self.record.calibration is None:
            return "This method has no calibrated false-accept rate, so it never grants a login."
        spans = {
            Protocol.SAME_WEAR: "within one wear",
            Protocol.SAME_DAY: "on the same day",
            Protocol.OTHER_DAY: "on another day",
        }
        figures = [
            f"{r.eer:.1%} {text} ({r.corpus}, {r.people} people)"
            for protocol, text in spans.items()
            if (r := self.rates(protocol))
        ]
        said = [f"Equal error rate on {self.record.kind.name}: {', '.join(figures)}."]
        if not figures:
            said = ["No error rate has been measured."]
        if not self.strong:
            said.append("That is too weak to log in with: the password must vouch for each wear.")
            return " ".join(said)
        said.append("On a bonded device, a strict match can stand in for the password.")
        for r in (r for r in self.record.measured if r.protocol in _LATER):
            when = "from the third day on" if r.protocol is Protocol.WEEKS else "after one day"
            far, frr = r.far[Level.STRICT] or 0, r.frr[Level.STRICT] or 0
            said.append(
                f"On {r.corpus} ({r.people} people) {when}, that level refused {frr:.0%} of "
                f"owners' tries and passed {far:.2%} of strangers'."
            )
        return " ".join(said)

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for name in sorted(self.arrays):
            digest.update(name.encode() + self.arrays[name].tobytes())
        return digest.hexdigest()[:16]

    def to_bytes(self) -> bytes:
        record = np.frombuffer(msgspec.json.encode(self.record), np.uint8)
        return pack({**self.arrays, "record": record})


def file_name(method: str, kind: Kind, profile: str | None = None) -> str:
    return f"{method}-{kind}{f'@{profile}' if profile else ''}.npz"


def load_background(
    method: str, kind: Kind, site: Path | None = None, origin: Origin | None = None
) -> Background:
    """The site's own model for signal of that origin if it has one, else the shipped one."""
    own = _site_model(method, kind, site, origin or Origin(None, ())) if site else None
    if own and own.record.scoring == scoring_of(method):
        return own
    if not (path := shipped("backgrounds") / file_name(method, kind)).exists():
        raise Unavailable(f"there is no background model for {method} on {kind.name}", _REFIT)
    return replace(_read(path, method, kind), replaces_outdated=own is not None)


def scoring_of(method: str) -> int:
    return METHODS[method].scoring if method in METHODS else 1


def _site_model(method: str, kind: Kind, site: Path, origin: Origin) -> Background | None:
    """That of the signal's profile comes first, then the one that names none. Signal that names
    none may take a profile's model by its rate, unless several have that rate."""

    def fitting(paths: Iterable[Path]) -> list[Background]:
        models = (_read(path, method, kind) for path in paths if path.exists())
        return [m for m in models if not m.record.origin or m.record.origin.covers(origin)]

    # A profile's name may come from a client, so it is compared and never made into a path.
    named = sorted(site.glob(file_name(method, kind, "*")))
    own = (path for path in named if path.name == file_name(method, kind, origin.profile))
    found = fitting(own) or fitting([site / file_name(method, kind)])
    if not found and not origin.profile and origin.rates_hz:
        found = fitting(named)
    return found[0] if len(found) == 1 else None


def _read(path: Path, method: str, kind: Kind) -> Background:
    remedy = f"Remove it. {_REFIT}"
    try:
        arrays = unpack(path.read_bytes())
        record = msgspec.json.decode(arrays.pop("record").tobytes(), type=Record)
    except Exception as error:  # zipfile, zlib and NumPy each have their own errors for damage.
        raise BadInput(f"cannot read the background model {path}", remedy) from error
    known = record.format in (FORMAT, SENSOR_FORMAT)
    if not known or (record.method, record.kind) != (method, kind):
        raise BadInput(f"{path} is for another method, signal or release", remedy)
    return Background(record, arrays)
