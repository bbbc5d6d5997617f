"""Whether two spellings of units agree, and vertical coordinates in each other's terms."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import xarray as xr

from implicitda.models.arrays import Array
from implicitda.pipeline.grids.axes import described

_WHOLE = {
    r"(deg(rees?)?|°)[ _]?c(elsius)?|celsius|c": "degc",
    r"((deg(rees?)?|°)[ _]?)?k(elvins?)?": "k",
    r"(deg(rees?)?|°)[ _]?f(ahrenheit)?|fahrenheit": "degf",
    r"psu|pss(-?78)?|ppt|0?\.001|1\.?e-0?3|g ?/ ?kg|g kg-1": "psu",
}
_WORDS = {
    r"met(er|re)s?": "m",
    r"centimet(er|re)s?": "cm",
    r"kilomet(er|re)s?": "km",
    r"sec(ond)?s?": "s",
    r"days?": "d",
    r"pascals?": "pa",
    r"m(illi)?bars?|mb|hectopascals?": "hpa",
    r"decibars?|db": "dbar",
    r"percent": "%",
}
_METRES = {"m": 1.0, "cm": 0.01, "km": 1000.0}
_PASCALS = {"pa": 1.0, "hpa": 100.0, "kpa": 1000.0}


def canonical_units(text: str) -> str:
    """`m/s`, `m s-1` and `meters second**-1` are all the same. Empty if none are stated."""
    text = text.strip().lower()
    if text in ("", "none", "unknown", "nan", "-"):
        return ""
    for pattern, name in _WHOLE.items():
        if re.fullmatch(pattern, text):
            return name
    powers: Counter[str] = Counter()
    terms = r"(/|\bper\b)?[\s.*]*([a-z%µ_]+|[\d.]+(?:e-?\d+)?)(?:\^|\*\*)?(-?\d+)?"
    for divides, word, power in re.findall(terms, text):
        word = next((name for e, name in _WORDS.items() if re.fullmatch(e, word)), word)
        powers[word] += int(power or 1) * (-1 if divides else 1) * (word != "1")
    found = (word + str(power) * (power != 1) for word, power in sorted(powers.items()) if power)
    return " ".join(found) or "1"


def units_agree(first: str, second: str, is_difference: bool = False) -> bool:
    """Practical salinity is often given the units 1. A difference in kelvins is one in Celsius."""
    both = {canonical_units(first), canonical_units(second)}
    alike = [{"psu", "1"}] + [{"k", "degc"}] * is_difference
    return len(both) == 1 or "" in both or both in alike


@dataclass(frozen=True)
class Vertical:
    """A vertical coordinate's canonical `units`. `sign` is 1 downwards, -1 up, and 0 if unknown."""

    units: str = ""
    sign: int = 0

    @classmethod
    def of(cls, coordinate: xr.DataArray) -> "Vertical":
        units = canonical_units(described(coordinate, "units"))
        words = f"{coordinate.name} {described(coordinate, 'standard_name')}".lower()
        sign = {"down": 1, "up": -1}.get(described(coordinate, "positive").lower(), 0)
        sign = sign or bool(re.search("depth", words)) - bool(re.search("height|alt", words))
        return cls(units, 1 if units in (*_PASCALS, "dbar") else sign)

    @property
    def is_air_pressure(self) -> bool:
        return self.units in _PASCALS

    def converted(self, values: Array, wanted: "Vertical", latitudes: Array) -> Array | None:
        """None if the two measure different things. A length with no units is taken as metres."""
        turn = self.sign * wanted.sign or 1
        if not self.units or self.units == wanted.units:
            return turn * values
        if self.is_air_pressure and wanted.is_air_pressure:
            return values * (_PASCALS[self.units] / _PASCALS[wanted.units])
        lengths = _METRES | {"": 1.0, "dbar": 1.0}
        if self.units not in lengths or wanted.units not in lengths:
            return None
        # Depth from pressure in a standard ocean, by Saunders (1981).
        first, second = 1 - 1e-3 * (5.92 + 5.25 * np.sin(np.radians(latitudes)) ** 2), 2.21e-6
        metres = values * lengths[self.units]
        metres = turn * (first * metres - second * metres**2 if self.units == "dbar" else metres)
        if wanted.units == "dbar":
            return np.asarray(2 * metres / (first + np.sqrt(first**2 - 4 * second * metres)))
        return np.asarray(metres / lengths[wanted.units])
