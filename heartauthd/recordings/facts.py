"""What the lines above a table say of it."""

import json
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from heartauthd.common.vocabulary import Kind
from heartauthd.recordings.channels import LOST_MICRO, VOLTS, Channel
from heartauthd.sources.limits import MIN_RATE_HZ

_PAIR = re.compile(r"([^,;:=\t|]+?)\s*(?::=|[,;:=\t|])\s*(.*)")
_NUMBER = r"(\d{1,6}(?:[.,]\d{1,12})?)"
_HERTZ = r"hertz\w*|herc\w*|hert\w*|герц\w*|χερτζ|赫[兹茲]?|ヘルツ|헤르츠|هرتز|הרץ|हर्ट्ज\S*|เฮิรตซ์"
_RATE_KEY = re.compile(
    r"sampl\w*[ _-]?(rate|freq)|samples?( per |/)s|^(fs|sr|srate|sfreq|rate|frequency|hz)\b"
    r"|abtast|messrate|chantillon|muestreo|campion|amostra|bemonster|采样|取樣|サンプ|샘플|дискрет"
)
_NOT_THE_RATE = re.compile(r"filt|notch|pass|cut|mains|line|band|baud|\b[hl]pf?\b|acc|gyr|heart")
_INTERVAL_KEY = re.compile(r"(sampl\w*[ _])?(interval|period)( ?[(\[]m?s[)\]])?")
_PERIOD = re.compile(rf"{_NUMBER} (m?sec)/sample", re.IGNORECASE)
_LEAD = r"(i{1,3}|av[rlf]|v[1-6])"
_LEAD_KEY = re.compile(r"leads?|ableitung|d.riva\w+|afleiding|отведение|导联|導程|誘導|リード|유도")
_LABEL_KEY = re.compile(
    r"labels?|signals?( type)?|sensors?|channel ?(titles?|names?)?|columns|type"
)
_PERSONAL = re.compile(
    r"\b((sur|first ?|last ?|full ?|user ?)?name|patient\w*|subject|participant|user|dob|born|"
    r"nom|nombre|nome|naam|navn|namn|nimi|имя)\b|birth|geburt|naissance|nacimiento|nascita|"
    r"nascimento|geboorte|рожден|姓名|名前|氏名|出生|生年|이름|생년"
)
_SENSORS = {"ecg": "ecg", "ecgbit": "ecg", "bvp": "bvp", "pulse": "ppg", "ppg": "ppg"}


@dataclass(frozen=True)
class Facts:
    """All that is kept of those lines. `personal` says that they are also about a person.

    `columns` names every column, and `labels` perhaps only those of the signals. An `untimed` table
    has times that are only worked out from its rate.
    """

    rate_hz: float | None = None
    unit: str = ""
    lead: str = ""
    labels: tuple[Channel, ...] = ()
    columns: tuple[Channel, ...] = ()
    personal: bool = False
    untimed: bool = False

    @property
    def kind(self) -> Kind | None:
        if self.lead:
            return Kind.ECG
        return self.labels[0].kind if len(self.labels) == 1 else None


def facts_in(lines: Sequence[str]) -> Facts:
    """Lines that disagree about something settle nothing."""
    stated = [_stated(line) for line in lines]
    fields = {}
    for name, default in vars(Facts()).items():
        values = {getattr(facts, name) for facts in stated} - {default}
        fields[name] = values.pop() if len(values) == 1 else default
    facts = Facts(**fields)
    if facts.unit and any(re.search(r"\bWatch\d+,\d", line) for line in lines):
        return replace(facts, lead=facts.lead or "i", personal=True)  # In any language.
    return facts


def is_fact(line: str) -> bool:
    return _stated(line) != Facts()


def names_a_lead(line: str) -> bool:
    """As in `Lead,Lead I`, which could pass for two headings."""
    key, value = _pair(line)
    return bool(_stated(line).lead) and key in value


def _pair(line: str) -> tuple[str, str]:
    text = unicodedata.normalize("NFKC", line).replace('"', "").strip("#%/* \t,;|").lower()
    text = re.sub(LOST_MICRO, "μ", text).replace("\ufffd", " ")
    match = _PAIR.fullmatch(text)
    return (match[1], match[2].strip("' ")) if match else ("", text)


def _stated(line: str) -> Facts:
    if line.lstrip("# ").startswith("{"):
        return _open_signals(line.lstrip("# "))
    if period := _PERIOD.search(line):
        return Facts(_rate("period", f"{period[1]} {period[2].lower()}"))
    key, value = _pair(line)
    if _PERSONAL.search(key.replace("_", " ")):
        return Facts(personal=True)
    if rate_hz := _rate(key, value):
        return Facts(rate_hz=rate_hz)
    if key and (unit := value.replace("мкв", "uv").replace("microvolts", "uv")) in VOLTS:
        return Facts(unit=unit)
    lead = re.fullmatch(rf"\W*(?:lead\W*)?{_LEAD}\W*", value.replace(key, "") if key else "")
    if lead and (key in value or _LEAD_KEY.fullmatch(key)):
        return Facts(lead=lead[1])
    if _LABEL_KEY.fullmatch(key):
        labels = tuple(map(Channel.parse, re.split(r"\s*[\t,;]\s*| +(?![(\[])", value)))
        if any(label.kind for label in labels):
            return Facts(labels=labels)
    return Facts()


def _rate(key: str, value: str) -> float | None:
    if not key and (match := re.search(rf"(.*?)\s*{_NUMBER} ?(?:hz|{_HERTZ})\W*$", value)):
        key, value = match[1] or "rate", match[2]  # A sentence: `Sampled at 250 Hz`.
        key = "rate" if "sampl" in key and not _NOT_THE_RATE.search(key) else key
    if _NOT_THE_RATE.search(key) or not (match := re.fullmatch(rf"{_NUMBER}\s*(.*)", value)):
        return None
    number, unit = float(match[1].replace(",", ".")), match[2].strip(" .")
    if _INTERVAL_KEY.fullmatch(key):
        unit = unit or Channel.parse(key).unit
        per_s = {"s": 1, "sec": 1, "ms": 1e3, "msec": 1e3}.get(unit)
        return per_s / number if per_s and number else None
    if not (re.fullmatch(_HERTZ, unit) or _RATE_KEY.search(key)):
        return None
    if not re.fullmatch(rf"|k?hz|sps|samples?\W.*|{_HERTZ}", unit):
        return None
    grouped = number < MIN_RATE_HZ and re.fullmatch(r"\d+[.,]\d{3}", match[1])
    return number * (1000 if grouped or unit == "khz" or "khz" in key else 1) or None


def _open_signals(text: str) -> Facts:
    """One object for each device, whose columns follow one another."""
    with suppress(ValueError, TypeError, KeyError, AttributeError, RecursionError, OverflowError):
        devices = sorted(json.loads(text).values(), key=lambda device: device.get("position", 0))
        columns = []
        for device in devices:
            names, sensors = device["column"], device.get("sensor", [])
            first = len(names) - len(sensors)
            for at, name in enumerate(names):
                sensor = _SENSORS.get(sensors[at - first].lower()) if at >= first else None
                unit = "mv" if sensor == "ecg" and device.get("convertedValues") else ""
                label = Channel.parse(name).name
                columns.append(Channel(f"{sensor}_{label}" if sensor else label, unit))
        return Facts(float(devices[0]["sampling rate"]), columns=tuple(columns))
    return Facts()
