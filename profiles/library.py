"""The built-in profiles."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from importlib.resources import files
from itertools import accumulate, pairwise

from profiles.errors import PlanError, did_you_mean
from profiles.waveform import Table

_MPH_M_S = 0.44704
_KM_H_M_S = 1 / 3.6

# Seconds, and percent of the peak. From the USABC Electric Vehicle Battery Test Procedures Manual.
_DST = (
    *((16, 0), (28, -12.5), (12, -25), (8, 12.5)),
    *((16, 0), (24, -12.5), (12, -25), (8, 12.5)) * 2,
    *((16, 0), (36, -12.5), (8, -100), (24, -62.5), (8, 25), (32, -25), (8, 50), (44, 0)),
)
# The same, from the FreedomCAR Battery Test Manual.
_HPPC = ((10, -100), (40, 0), (10, 75))

# The NEDC's corners in seconds and km/h, from UNECE Regulations 83 and 101.
_NEDC_URBAN = {
    0: 0, 11: 0, 15: 15, 23: 15, 25: 10, 28: 0, 49: 0, 54: 15, 56: 15, 61: 32, 85: 32, 93: 10,
    96: 0, 117: 0, 122: 15, 124: 15, 133: 35, 135: 35, 143: 50, 155: 50, 163: 35, 176: 35,
    178: 32, 185: 10, 188: 0, 195: 0,
}  # fmt: skip
_NEDC_EXTRA_URBAN = {
    0: 0, 20: 0, 25: 15, 27: 15, 36: 35, 38: 35, 46: 50, 48: 50, 61: 70, 111: 70, 119: 50,
    188: 50, 201: 70, 251: 70, 286: 100, 316: 100, 336: 120, 346: 120, 362: 80, 370: 50, 380: 0,
    400: 0,
}  # fmt: skip
_FTP_75_HOT_START_S = 505


def _pulses(steps: Sequence[tuple[float, float]]) -> Table:
    durations_s, percents = zip(*steps, strict=True)
    return Table("power_w", tuple(accumulate(durations_s, initial=0.0)), (*percents, 0.0))


def _each_second(speed_m_s: Sequence[float]) -> Table:
    return Table("speed_m_s", tuple(map(float, range(len(speed_m_s)))), tuple(speed_m_s))


def _trace(stem: str, unit_m_s: float) -> Table:
    text = (files("profiles") / "traces" / f"{stem}.txt").read_text(encoding="ascii")
    return _each_second([int(tenths) / 10 * unit_m_s for tenths in re.sub("#.*", "", text).split()])


def _ftp_75() -> Table:
    udds = _trace("udds", _MPH_M_S).values
    return _each_second(udds + udds[1 : _FTP_75_HOT_START_S + 1])


def _nedc() -> Table:
    speed_km_h = [0.0]
    for part in (*[_NEDC_URBAN] * 4, _NEDC_EXTRA_URBAN):
        for (start_s, before), (end_s, after) in pairwise(part.items()):
            span_s = end_s - start_s
            speed_km_h += (before + (after - before) * k / span_s for k in range(1, span_s + 1))
    return _each_second([speed * _KM_H_M_S for speed in speed_km_h])


_BUILDERS: dict[str, Callable[[], Table]] = {
    "DST": partial(_pulses, _DST),
    "HPPC": partial(_pulses, _HPPC),
    "UDDS": partial(_trace, "udds", _MPH_M_S),
    "FTP-75": _ftp_75,
    "US06": partial(_trace, "us06", _MPH_M_S),
    "HWFET": partial(_trace, "hwfet", _MPH_M_S),
    "NEDC": _nedc,
    "WLTC-3b": partial(_trace, "wltc3b", _KM_H_M_S),
}
BUILTIN_NAMES = tuple(_BUILDERS)


def _key(name: str) -> str:
    return re.sub(r"[\s_–-]|class", "", name.casefold())


_SPELLINGS = {_key(name): name for name in BUILTIN_NAMES} | {
    "ftp72": "UDDS",
    "hppcpulse": "HPPC",
    "wltc": "WLTC-3b",
    "wltp": "WLTC-3b",
}


def builtin_name(spelling: str) -> str:
    """A built-in profile's proper name, whatever the letter case, spaces and hyphens."""
    if name := _SPELLINGS.get(_key(spelling)):
        return name
    raise PlanError(
        f"there is no built-in profile '{spelling}'.{did_you_mean(spelling, BUILTIN_NAMES)} "
        f"The built-in ones are {', '.join(BUILTIN_NAMES)}"
    )


def builtin_table(name: str) -> Table:
    """A drive cycle's speeds, or a pulse pattern in percent of its peak."""
    return _BUILDERS[builtin_name(name)]()
