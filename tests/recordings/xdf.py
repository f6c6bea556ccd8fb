"""Writes XDF as LabRecorder does."""

import struct

import numpy as np


def _sized(count):
    return b"\x04" + struct.pack("<I", count)


def chunk(tag, body):
    return _sized(len(body) + 2) + struct.pack("<H", tag) + body


def header(id_, kind, rate_hz, count=1, labels=(), unit="", form="float32"):
    channels = "".join(f"<channel><label>{x}</label><unit>{unit}</unit></channel>" for x in labels)
    xml = (
        f"<info><name>Jane Roe's</name><type>{kind}</type><channel_count>{count}</channel_count>"
        f"<nominal_srate>{rate_hz}</nominal_srate><channel_format>{form}</channel_format>"
        f"<desc><channels>{channels}</channels></desc></info>"
    )
    return chunk(2, struct.pack("<I", id_) + xml.encode())


def samples(id_, times_s, values):
    """A time of None is left for the reader to work out."""
    rows = (
        (b"\0" if at is None else b"\x08" + struct.pack("<d", at)) + np.float32(row).tobytes()
        for at, row in zip(times_s, values, strict=True)
    )
    return chunk(3, struct.pack("<I", id_) + _sized(len(values)) + b"".join(rows))


def stream(id_, times_s, values, each=73):
    starts = range(0, len(values), each)
    return b"".join(samples(id_, times_s[at : at + each], values[at : at + each]) for at in starts)


def offset(id_, seconds):
    return chunk(4, struct.pack("<Idd", id_, 0, seconds))


def file(*parts):
    return b"XDF:" + chunk(1, b"<info><version>1.0</version></info>") + b"".join(parts)
