"""The units that headings are written in, and the factors between them."""

import unicodedata
from dataclasses import dataclass
from fractions import Fraction

from melanozoo.io.table import Floats


@dataclass(frozen=True)
class Unit:
    symbol: str
    dimension: str
    size: Fraction


_MICRO = "\u00b5"
_SPELLINGS = (
    ("time", "s", "1", "sec secs second seconds sek"),
    ("time", "ms", "1e-3", "msec msecs millisecond milliseconds"),
    ("time", f"{_MICRO}s", "1e-6", "usec microsecond microseconds"),
    ("time", "min", "60", "mins minute minutes"),
    ("time", "h", "3600", "hr hrs hour hours"),
    ("time", "days", "86400", "day"),
    ("frames", "frames", "1", "frame"),
    ("current", "A", "1", "amp amps ampere amperes"),
    ("current", "mA", "1e-3", ""),
    ("current", f"{_MICRO}A", "1e-6", ""),
    ("current", "nA", "1e-9", "nanoamps nanoamperes"),
    ("current", "pA", "1e-12", "picoamps picoamperes"),
    ("current", "fA", "1e-15", ""),
    ("voltage", "V", "1", "volt volts"),
    ("voltage", "mV", "1e-3", "millivolts"),
    ("voltage", f"{_MICRO}V", "1e-6", "microvolts"),
    ("length", "nm", "1e-9", "nanometres nanometers"),
    ("length", f"{_MICRO}m", "1e-6", "microns"),
    ("angle", "deg", "1", "degree degrees \u00b0"),
    ("angle", "rad", "57.29577951308232", "radian radians"),
    ("light", "R*", "1", "Rh* photoisomerisations photoisomerizations isomerisations"),
    ("light rate", "R*/s", "1", "Rh*/s photoisomerisations/s photoisomerizations/s"),
    ("arbitrary", "a.u.", "1", "au a.u"),
    ("relative", "dF/F", "1", "dff dF/F0 \u0394F/F \u0394F/F0"),
    ("relative", "%", "1e-2", "percent"),
)


def _fold(text: str) -> str:
    # No rig records megaseconds or petaamperes, so letter case carries nothing here.
    return unicodedata.normalize("NFKC", text).casefold().replace("\u03bc", "u").replace(" ", "")


_UNITS = {
    _fold(spelling): Unit(symbol, dimension, Fraction(size))
    for dimension, symbol, size, others in _SPELLINGS
    for spelling in (symbol, *others.split())
}


def find_unit(text: str) -> Unit | None:
    return _UNITS.get(_fold(text))


def unit_symbol(text: str) -> str:
    """The usual spelling of a unit that we know, and any other as it is."""
    unit = find_unit(text)
    return unit.symbol if unit else text


def dimension(text: str) -> str | None:
    unit = find_unit(text)
    return unit.dimension if unit else None


def factor(old: str, new: str) -> Fraction | None:
    """What turns a value in `old` into one in `new`; None where nothing does."""
    if _fold(old) == _fold(new):
        return Fraction(1)
    source, target = find_unit(old), find_unit(new)
    if source and target and source.dimension == target.dimension:
        return source.size / target.size
    return None


def scaled(values: Floats, by: Fraction) -> Floats:
    # Dividing by 1000 turns 700 ms into exactly 0.7; multiplying by 0.001 does not.
    return values if by == 1 else values * float(by.numerator) / float(by.denominator)
