"""Scalars and coordinate labels as strict JSON. What JSON lacks becomes ``{kind: content}``."""

from __future__ import annotations

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd

from pymc_subset.results.labels import label_text


def encode(value: Any) -> Any:
    """A label of a kind that is not listed here is kept as its text."""
    match value:
        case np.datetime64() | np.timedelta64():
            return {"numpy": [value.dtype.str, int(value.astype(np.int64))]}
        case np.generic() if not isinstance(value.item(), np.generic):
            return encode(value.item())
        case float() if not math.isfinite(value):
            return {"float": repr(value)}
        case None | bool() | int() | float() | str():
            return value
        case tuple():
            return [encode(item) for item in value]
        case pd.Timestamp():
            zone = getattr(value.tzinfo, "key", None) or getattr(value.tzinfo, "zone", None)
            return {"timestamp": [value.isoformat(), zone, value.unit]}
        case pd.Timedelta():
            return {"duration": encode(value.to_timedelta64())}
        case pd.Period():
            return {"period": [value.ordinal, value.freqstr]}
        case pd.Interval():
            return {"interval": encode((value.left, value.right, value.closed))}
        case datetime.datetime() if value is pd.NaT:
            return encode(np.datetime64("NaT", "ns"))
        case datetime.datetime():
            return {"datetime": [value.isoformat(), getattr(value.tzinfo, "key", None)]}
        case datetime.date():
            return {"date": value.isoformat()}
        case datetime.time():
            return {"time": value.isoformat()}
        case datetime.timedelta():
            return {"timedelta": [value.days, value.seconds, value.microseconds]}
    return label_text(value)


def decode(value: Any) -> Any:
    match value:
        case list():
            return tuple(decode(item) for item in value)
        case {"numpy": [dtype, count]}:
            return np.array(count, np.int64).astype(dtype)[()]
        case {"float": text}:
            return float(text)
        case {"timestamp": [text, zone, unit]}:
            moment = pd.Timestamp(text).as_unit(unit)
            return moment.tz_convert(zone) if zone else moment
        case {"duration": duration}:
            return pd.Timedelta(decode(duration))
        case {"period": [ordinal, frequency]}:
            return pd.Period(ordinal=ordinal, freq=frequency)
        case {"interval": parts}:
            return pd.Interval(*decode(parts))
        case {"datetime": [text, zone]}:
            return (
                pd.Timestamp(text).tz_convert(zone).to_pydatetime() if zone else datetime.datetime.fromisoformat(text)
            )
        case {"date": text}:
            return datetime.date.fromisoformat(text)
        case {"time": text}:
            return datetime.time.fromisoformat(text)
        case {"timedelta": parts}:
            return datetime.timedelta(*parts)
        case dict():
            # A kind from a later version.
            return str(next(iter(value.values())))
    return value
