"""Which of a grid's variables an observed one is.

A name in the user's own table must be the grid's. One from a standard format may also match by its
CF standard name, or by the names that models commonly use.
"""

import re

from implicitda.pipeline.grids.grid import Grid

# In lower case, and with no marks between the words.
_SYNONYMS = (
    "t|temp|temperature|thetao?|votemper|sst|tos|(sea)?(water|surface)(potential)?temp(erature)?",
    "t|temp|temperature|ta|tas|air|airtemperature",
    "s|so|sss|sos|salt|psal|sal|salinity|vosaline|(sea)?(water|surface)(practical)?salinity",
    "u|us|ua|uwnd|eastwardwind|windeastward",
    "v|vs|va|vwnd|northwardwind|windnorthward",
    "u|uo|uvel|eastwardseawatervelocity|waterzonalvelocity",
    "v|vo|vvel|northwardseawatervelocity|watermeridionalvelocity",
    "q|hus|shum|sphum|specifichumidity",
    "ps|sp|surface(air)?pressure|stationpressure",
    "ssh|zos|zeta|eta|seasurfaceheight.*",
)


def matching_variable(name: str, standard_name: str, grid: Grid, is_named: bool) -> str | None:
    layers = grid._layers
    if name in layers:
        return name
    tests = [lambda each: each.name.casefold() == name.casefold()]
    if not is_named:
        tests.append(
            lambda each: (
                _plain(each.attributes.get("standard_name", "?")) == _plain(standard_name or name)
            )
        )
        groups = _groups(name, standard_name)
        tests.append(
            lambda each: bool(groups & _groups(each.name, each.attributes.get("standard_name", "")))
        )
    for test in tests:
        found = sorted(filter(test, layers.values()), key=lambda each: -each.depth)
        if len(found) == 1 or (found and found[0].depth > found[1].depth):
            return found[0].name
    return None


def _plain(name: object) -> str:
    return re.sub(r"[\W_]", "", str(name)).lower()


def _groups(name: str, standard_name: str) -> set[str]:
    """A standard name settles it, since `temp` may be that of the air or of the sea."""
    return {each for each in _SYNONYMS if re.fullmatch(each, _plain(standard_name or name))}
