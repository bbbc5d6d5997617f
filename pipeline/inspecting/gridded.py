"""A config for a gridded record, for points, or for both."""

import shlex
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from implicitda.models.errors import InputError
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.grids.grid import Grid
from implicitda.pipeline.grids.snapshots import MOST_FOR_DENSE, record_of
from implicitda.pipeline.points.located import Located, locate
from implicitda.pipeline.points.options import PointOptions
from implicitda.pipeline.points.points import Points, read_points
from implicitda.pipeline.points.rows import Code, counted
from implicitda.pipeline.reading.formats import arrays
from implicitda.pipeline.reading.formats.unpacking import sources
from implicitda.pipeline.reading.options import FileOptions
from implicitda.pipeline.reading.series import show_time
from implicitda.pipeline.timing.clock import Clock

Page = tuple[list[str], dict[str, dict[str, Any]]]
"""Notes, and the config's tables."""

# With fewer cells, a file is better taken as a series.
_FEWEST_CELLS = 31
_MEMBERS, _FEWEST_PAIRS = 100, 30
# Of a variable's deviation in the record, for points that state no error.
_GUESSED_ERROR = 0.2


def gridded_page(paths: Sequence[Path], given: FileOptions) -> Page | None:
    """None if the files hold a series."""
    options = PointOptions(**given.model_dump())
    record = next(((path, each) for path in paths if (each := _record(path))), None)
    others = [each for each in paths if record is None or each != record[0]]
    points = _points(others, options) if others else None
    if points is None and (record is None or others):
        return None
    notes, data = [], given.model_dump(exclude_none=True)
    if points is not None:
        notes += [
            f"{', '.join(map(str, others[:3]))}: scattered points",
            "",
            *_kind_lines(points),
            "",
        ]
    if record is None:
        notes += [
            "These need a model with a grid, and no [data] table unless you set start or step. To",
            "learn a model from a gridded record, give inspect that file too.",
        ]
        return notes, {"[data]": data} if data else {}
    path, (grid, states, times, clock) = record
    notes += [
        f"{path}: {len(times):,} times on a grid, from {show_time(times[0])} to "
        f"{show_time(times[-1])}, in steps of {clock.interval}",
        *(
            f"  {k}: {e.size:,} cells" + f" on {e.depth} levels" * (e.depth > 1)
            for k, e in grid._layers.items()
        ),
        "",
    ]
    filter: dict[str, Any] = {"name": "kalman"}
    if grid.size > MOST_FOR_DENSE:
        filter = {"name": "letkf", "particles": _MEMBERS, "radius": "auto"}
    if points is not None:
        spreads = {k: float(states[:, e].std(axis=0).mean()) for k, e in grid._slices.items()}
        with warnings.catch_warnings(action="ignore"), within(others[0]):
            located = locate(points, grid, 1.0)
        notes.append(counted(located.codes).replace(" were used", " can be used"))
        if errors := _errors(located, clock, spreads):
            data["errors"] = errors
            notes.append(
                "Note: the errors are estimates, since the stated ones are missing, or less than"
            )
            notes.append("the scatter between points in one cell and step.")
    files = shlex.join(map(str, others)) if 0 < len(others) <= 3 else "POINTS"
    notes += [
        "To reconstruct the field, with a model that is learnt from the record:",
        f"  implicitda inspect {shlex.quote(str(path))} {files} > config.toml",
        f"  implicitda assimilate config.toml {files} --out results/first",
    ]
    model = {"name": "snapshots", "record": str(path.absolute()), "variables": list(grid.variables)}
    return notes, {"[model]": model, "[[filters]]": filter} | ({"[data]": data} if data else {})


def _record(path: Path) -> tuple[Grid, np.ndarray, np.ndarray, Clock] | None:
    with suppress(InputError):
        if next(sources(path)).format in arrays.ENGINES:
            grid, states, times, clock, _ = record_of(arrays.read_dataset(path), None, None)
            is_a_field = grid.size >= _FEWEST_CELLS and grid._deepest.mesh.x.size >= _FEWEST_CELLS
            return (grid, states, times, clock) if is_a_field else None
    return None


def _points(paths: Sequence[Path], options: PointOptions) -> Points | None:
    """If they are in a format of points, or have its columns, or their places change."""
    source = next(sources(paths[0]))
    if source.format == "dart" or (
        source.format == "hdf5" and "ObsValue" in arrays.groups_of(source)
    ):
        return read_points(paths, options, {})
    with suppress(InputError), warnings.catch_warnings(action="ignore"):
        rows = (points := read_points(paths, options, {}))._rows
        places = rows.groupby(["x", "y"]).ngroups
        moves = (
            places > 1
            and rows.groupby(["x", "y", "time"]).ngroups < 0.2 * places * rows["time"].nunique()
        )
        return points if rows["is_sphere"].all() and (moves or rows["is_named"].all()) else None
    return None


def _kind_lines(points: Points) -> list[str]:
    rows = points._rows
    columns = {
        "count": ("value", "count"),
        "flagged": ("is_flagged", "sum"),
        "units": ("units", "first"),
    }
    columns |= {"least": ("value", "min"), "most": ("value", "max"), "error": ("error", "median")}
    table = rows.groupby("kind", observed=True).agg(**columns).reset_index().head(60)
    times = rows["time"].dropna().to_numpy()
    spans = [
        f"{name} {rows[e].min():.5g} to {rows[e].max():.5g}"
        for name, e in (("latitude", "y"), ("longitude", "x"), ("level", "depth"))
        if rows[e].notna().any()
    ]
    return [
        *table.to_string(index=False, float_format="{:.4g}".format, na_rep="none").split("\n"),
        "",
        f"From {show_time(times.min())} to {show_time(times.max())}; {', '.join(spans)}.",
    ]


def _errors(located: Located, clock: Clock, spreads: dict[str, float]) -> dict[str, float]:
    """For the kinds whose stated ones will not do. A profile's own values are too much alike."""
    rows, found = located.rows[located.codes == Code.USED], {}
    table = pd.DataFrame({"kind": located.kind, "cell": located.nearest}).loc[rows.index]
    table["step"] = clock.offsets(rows["time"].to_numpy(), True)
    table = table.join(rows[["value", "error", "time", "x", "y"]])
    for number, own in table.groupby("kind"):
        kind, variable = located.kinds.names[number], located.kinds.variables[number]
        visits = own.groupby(["cell", "step", "time", "x", "y"])["value"].agg(["mean", "size"])
        together = visits["mean"].groupby(["cell", "step"])
        pairs, stated = (together.size() - 1).sum(), own["error"].median()
        squares = ((visits["mean"] - together.transform("mean")) ** 2).sum()
        # Values of one visit share their error, and the filter takes them to be independent.
        scatter = (
            np.sqrt(squares / pairs * visits["size"].mean()) if pairs >= _FEWEST_PAIRS else 0.0
        )
        if not stated > scatter / 2:
            found[kind] = float(f"{scatter or _GUESSED_ERROR * spreads[variable]:.2g}")
    return found
