"""The table of column names and units that drives the reader."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from enum import StrEnum
from functools import lru_cache
from typing import NamedTuple


class Role(StrEnum):
    TIME = "time"
    CLOCK = "clock"
    CURRENT = "current"
    STEP_CHARGE = "charge since the row before"
    VOLTAGE = "voltage"
    CELL_VOLTAGE = "cell voltage"
    TEMPERATURE = "temperature"
    STATE = "state"
    DRAWN = "drawn"
    NET = "counter"
    CHARGED = "charge counter"
    DISCHARGED = "discharge counter"
    TRUE_SOC = "true SOC"


class Unit(NamedTuple):
    """A value in this unit, times `scale`, plus `offset`, is in s, A, V, Ah or °C."""

    name: str
    spellings: str
    scale: float = 1.0
    offset: float = 0.0


_TIME = (
    Unit("s", r"s|secs?|seconds?|d?d?h+m+(in)?s+(ms|f*|0*)"),
    Unit("ms", r"ms|msec|milliseconds?", 1e-3),
    Unit("us", r"us|usec|microseconds?", 1e-6),
    Unit("ns", r"ns|nanoseconds?", 1e-9),
    Unit("min", r"mins?|mn|minutes?", 60),
    Unit("h", r"h|hrs?|hours?", 3600),
    Unit("d", r"d|days?", 86400),
)
_CURRENT = (
    Unit("A", r"a|amps?|amperes?|adc"),
    Unit("mA", r"ma|mamps?|milliamp(ere)?s?", 1e-3),
    Unit("uA", r"ua|microamp(ere)?s?", 1e-6),
    Unit("kA", r"ka", 1e3),
)
_VOLTAGE = (
    Unit("V", r"v|volts?|vdc|vvs\w+"),
    Unit("mV", r"mv|mvolts?|millivolts?", 1e-3),
    Unit("uV", r"uv|microvolts?", 1e-6),
)
_CHARGE = (
    Unit("Ah", r"ah|ahr|amp(ere)?h(ou)?rs?"),
    Unit("mAh", r"mah|mahr|mamph(ou)?rs?", 1e-3),
    Unit("uAh", r"uah", 1e-6),
    Unit("As", r"as|c|coulombs?", 1 / 3600),
)
# A degree sign that went through the wrong code page leaves a letter or two, or nothing.
_DEGREE = r"(deg(rees?)?|o|â|ï12|ã)?"
_TEMPERATURE = (
    Unit("C", rf"{_DEGREE}(c|celsius)|æ|"),
    Unit("mC", r"mdegc", 1e-3),
    Unit("K", r"k|kelvin", 1, -273.15),
    Unit("F", rf"{_DEGREE}(f|fahrenheit)", 5 / 9, -160 / 9),
)
UNITS: dict[Role, tuple[Unit, ...]] = {
    Role.TIME: _TIME,
    Role.CLOCK: _TIME,
    Role.CURRENT: _CURRENT,
    Role.STEP_CHARGE: _CHARGE,
    Role.VOLTAGE: _VOLTAGE,
    Role.CELL_VOLTAGE: _VOLTAGE,
    Role.TEMPERATURE: _TEMPERATURE,
    Role.STATE: (),
    Role.DRAWN: _CHARGE,
    Role.NET: _CHARGE,
    Role.CHARGED: _CHARGE,
    Role.DISCHARGED: _CHARGE,
    Role.TRUE_SOC: (Unit("fraction", "1"), Unit("%", "pct|percent", 0.01)),
}

_OF = r"(batt(ery)?|bat|cell|measured|terminal)"
_WHOLE = r"(pack|module|string|total|stack)"
_ON_CELL = r"(batt(ery)?|bat|cell|pack|module|surface|surf|skin){1,2}"
_PLACE = r"(mid(dle)?|cent(re|er)|top|bottom|avg|mean|[a-z])"
# What a bus or a script puts around a name.
_WRAPPING = re.compile(r"^(bms|hv|ess)+(?=...)|(?<=...)(vec|vector|data|array|actual|value)$")
_N = r"(?P<n>\d{1,4})"
_TEMP = r"temp(eratur|erature)?"
_AMOUNT = r"(cap|capacity|ah|amphours)"
_AUX = r"aux(iliary)?(ch(annel|l)?)?"
_IN = r"(charge|charging|chg|cha)"
_OUT = r"(discharge|discharging|dchg|dis|dch)"

# Matched against a heading's lower-case letters and digits, less its unit. An earlier line wins.
_NAMES = (
    (Role.TIME, r"(total|test|run|prog|program|cumulative|elapsed|accumulated|passed)time|test"),
    (Role.TIME, r"totaltesttime|timeelapsed|elapsed|testzeit|总时间"),
    (Role.TIME, r"time|zeit|temps|时间"),
    (Role.TIME, r"t|relativetime|duration|seconds"),
    (Role.CLOCK, r"(unix|epoch)(time(stamp)?)?"),
    (Role.CLOCK, r"date(and)?time|(dpt|real|absolute|system)time|timestamp|绝对时间"),
    (Role.CLOCK, r"date|datum"),
    (Role.CURRENT, rf"{_OF}?{_WHOLE}?(current|curr?|strom|courant)(measured)?|电流"),
    (Role.CURRENT, rf"i(batt?|cell|pack|m)?|{_OF}?{_WHOLE}?(m?amps|amperes?)"),
    (Role.VOLTAGE, rf"{_OF}?(voltage|potential|spannung|tension)(measured)?|ecell|电压"),
    (Role.VOLTAGE, rf"{_OF}?{_WHOLE}(voltage|volts?)|[uv](batt?|cell|pack)?|{_OF}?m?volts?|vol"),
    (Role.VOLTAGE, r"eweece"),
    (Role.VOLTAGE, r"ewe|vf"),
    (Role.CELL_VOLTAGE, rf"(cell)?volt(age|s)?(cell)?[a-z]?{_N}"),
    (Role.CELL_VOLTAGE, rf"cell{_N}(volt(age)?)?"),
    (Role.CELL_VOLTAGE, rf"(aux(iliary)?volt(age)?|[uv](cell|c)?|cellv|cp){_N}"),
    (Role.CELL_VOLTAGE, rf"{_AUX}{_N}volt(age)?"),
    (Role.TEMPERATURE, rf"({_ON_CELL}|measured|terminal){_TEMP}{_PLACE}?{_N}?"),
    (Role.TEMPERATURE, rf"{_ON_CELL}t{_N}"),
    (Role.TEMPERATURE, rf"cell{_N}{_TEMP}"),
    (Role.TEMPERATURE, rf"{_TEMP}(cell|measured|[a-z])?{_N}?|温度"),
    (Role.TEMPERATURE, rf"({_AUX}({_TEMP}|t(?=\d))|logtemp|t(s|cell|batt?|surf(ace)?)?){_N}?"),
    (Role.TEMPERATURE, rf"{_AUX}{_N}({_TEMP}|t)"),
    (Role.TEMPERATURE, rf"(ambient|air|chamber|environment|ev){_TEMP}|t(f|amb)"),
    (Role.STATE, r"state|status|md|mode|command|step(type|name|mode)|工步类型"),
    (Role.STEP_CHARGE, r"dq"),
    (Role.DRAWN, r"drawn"),
    (Role.NET, r"netcapacity|qqo|ahaccu|ah|amphours"),
    (Role.NET, r"cap|capacity|m?amphr|stepcapacity"),
    (Role.CHARGED, rf"({_IN}{_AMOUNT}?|({_AMOUNT}|q){_IN})"),
    (Role.DISCHARGED, rf"({_OUT}{_AMOUNT}?|({_AMOUNT}|q){_OUT})"),
    (Role.TRUE_SOC, rf"truesoc{_N}?"),
)
_RULES = [(role, re.compile(pattern)) for role, pattern in _NAMES]
TIME_OF_DAY_RANK = next(rank for rank, (_, rule) in enumerate(_RULES) if rule.fullmatch("time"))
AMBIENT_RANK = max(rank for rank, (role, _) in enumerate(_NAMES) if role is Role.TEMPERATURE)

# Headings that identify a vendor's format. All of these count charging as positive.
_VENDORS = (
    ("Battery Data Format", r"test_time_(milli)?second|test time / m?s"),
    ("Arbin", r"dv/dt( ?\(v/s\))?|data[_ ]point|charge_capacity\(ah\)"),
    ("BioLogic", r"(ewe|ecell)/v|<?i>?/ma|ns changes"),
    ("Maccor", r"rec#|cyc#|dpt time|cycle [cp]"),
    ("Neware", r"datapoint|record (index|id|number)|d?chg\. cap\..*"),
    ("Basytec", r"t-(step|set)\[.*|ah\[ah\]"),
    ("Novonix", r"step position|circuit temperature.*"),
    ("Digatron", r"prog time.*|(wh|ah)accu.*|battery_temp_degc"),
    ("PEC", r"reasoncode|position start time|load on time.*"),
    ("Bitrode", r"loop counter #1|data acquisition flag|exclude"),
)
_PLAIN = re.compile(r"time_s|current_a|voltage(_\d+)?_v")
_BESIDE_PLAIN = re.compile(r"temperature(_\d+)?_c|drawn_ah|true_soc(_\d+)?|")
_BATTERY = re.compile(
    r"inst(ance)?|(batt?(ery)?|cell|pack|module|device|chan(nel)?|unit)(id|no|nr|num(ber)?|index)?"
)
_LONGEST_HEADING = 120


class Meaning(NamedTuple):
    role: Role
    rank: int  # the matching line of `_NAMES`; the lowest is preferred
    unit: Unit | None = None
    number: int | None = None  # of a cell or a sensor
    strange_unit: str = ""  # a unit in the heading that is none of `UNITS`


def _letters(text: str) -> str:
    return re.sub(r"[\W_]+", "", text)


def _tidy(heading: str) -> str:
    return unicodedata.normalize("NFKC", heading).lower().replace("μ", "u").strip(" \t\"'#~")


def _splits(text: str) -> Iterator[tuple[str, str, bool]]:
    """Each way to cut a heading into a name and a unit, and whether the unit is marked as one."""
    if found := re.fullmatch(r"(.+)[(\[{]([^(\[{]*)[)\]}]([\W_]*\d*)", text):
        yield found[1] + found[3], found[2], True
    if found := re.fullmatch(r"(.+)[/,](.*)", text):
        yield found[1], found[2], True
    for pattern in (r"(.+?)[ _](?:in[ _])?((?:deg|amp)\w*[ _]\w+)", r"(.+?)[ _.-](?:in )?([^ _]+)"):
        if found := re.fullmatch(pattern, text):
            yield found[1], found[2], False


def _unit(role: Role, text: str) -> Unit | None:
    letters = _letters(text.replace("%", "pct").replace("\N{FRACTION SLASH}", ""))
    return next((unit for unit in UNITS[role] if re.fullmatch(unit.spellings, letters)), None)


def _named(name: str) -> Iterator[Meaning]:
    letters = _letters(name)
    bare = _WRAPPING.sub("", letters)
    for rank, (role, pattern) in enumerate(_RULES):
        if found := pattern.fullmatch(letters) or pattern.fullmatch(bare):
            number = found.groupdict().get("n")
            yield Meaning(role, rank, number=int(number) if number else None)


@lru_cache(maxsize=4096)
def meaning_of(heading: str) -> Meaning | None:
    if len(heading) > _LONGEST_HEADING or not any(map(str.isalpha, heading)):
        return None
    text = _tidy(heading)
    if text == "test":  # with no unit, it is the test's number
        return None
    # A number in brackets counts a channel: voltage_cell_v[0].
    if indexed := re.fullmatch(r"(.+?)\[(\d{1,4})\]", text):
        name, _, unit_text = indexed[1].rpartition("_")
        both = f"{name}{indexed[2]}_{unit_text}", indexed[1] + indexed[2]
        return next(filter(None, map(meaning_of, both)), None)
    splits = list(_splits(text))
    for name, unit_text, _ in splits:
        for meaning in _named(name):
            if unit := _unit(meaning.role, unit_text):
                return meaning._replace(unit=unit)
    for meaning in _named(text):
        spelt = re.search(r"m?(amps|amperes?|volts)$", text)  # as in "Pack Amps"
        return meaning._replace(unit=_unit(meaning.role, spelt[0] if spelt else text))
    for name, unit_text, marked in splits:
        for meaning in _named(name) if marked else ():
            known = meaning.role in (Role.STATE, Role.CLOCK) or not _letters(unit_text)
            return meaning._replace(strange_unit="" if known else unit_text.strip())
    # A unit with no mark before it, as in "CurrentmA".
    for cut in range(len(text) - 1, max(3, len(text) - 5), -1):
        for meaning in _named(text[:cut]):
            if unit := _unit(meaning.role, text[cut:]):
                return meaning._replace(unit=unit)
    return None


def meaning_as(role: Role, heading: str) -> Meaning:
    """For a column that the user gave this role: only its unit is left to find."""
    known = meaning_of(heading)
    if known and UNITS[known.role] is UNITS[role]:
        return known._replace(role=role)
    splits = list(_splits(_tidy(heading[:_LONGEST_HEADING])))
    units = (_unit(role, unit_text) for _, unit_text, _ in splits)
    return Meaning(role, 0, next(filter(None, units), None))


def unit_named(role: Role, name: str) -> Unit:
    return next(unit for unit in UNITS[role] if unit.name == name)


def is_unit(text: str) -> bool:
    roles = (Role.TIME, Role.CURRENT, Role.VOLTAGE)
    return any(_unit(role, _tidy(text[:_LONGEST_HEADING])) for role in roles)


def is_plain(headings: Iterable[str]) -> bool:
    return all(_PLAIN.fullmatch(_tidy(heading)) for heading in headings)


def is_only_plain(headings: Iterable[str]) -> bool:
    return all(is_plain([each]) or _BESIDE_PLAIN.fullmatch(_tidy(each)) for each in headings)


def names_a_battery(heading: str) -> bool:
    """Whether such a column says which of several batteries a row is of."""
    return _BATTERY.fullmatch(_letters(_tidy(heading[:_LONGEST_HEADING]))) is not None


def vendor_of(headings: Iterable[str]) -> str | None:
    tidy = [_tidy(heading) for heading in headings]
    found = (name for name, mark in _VENDORS if any(re.fullmatch(mark, text) for text in tidy))
    return next(found, None)
