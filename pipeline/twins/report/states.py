"""Figures of states: one twin's reconstruction, the prior, and the noise."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from implicitda.models.arrays import Array, Indices
from implicitda.pipeline.report.maps import Plane
from implicitda.pipeline.report.style import Plate, Style, legend, literal, panels
from implicitda.pipeline.twins.report.drawing import Drawing
from implicitda.pipeline.twins.report.results import Results

_PROFILE_SIZE = 8
_TRACKED_TIMES = 100
_LONGEST_PROFILE = 1000
_MOST_MAPS = 4
_TRUTH: Style = {"color": "black", "lw": 2.5}


@dataclass(frozen=True)
class _FieldAxis:
    name: str
    label: str
    members: Indices
    positions: Array
    variables: list[str]
    plane: Plane | None
    is_cut: bool

    @property
    def is_profile(self) -> bool:
        """Few variables are better seen over time than side by side."""
        return len(self.positions) >= _PROFILE_SIZE


def _field_axes(results: Results) -> list[_FieldAxis]:
    owners, positions, names, labels = map(
        results.store.read, ("state_field", "position", "state", "axis")
    )
    found, is_flat = [], (results.store.folder.store / "position_x").exists()
    for name, label in zip(results.fields, labels, strict=False):
        members, plane = np.flatnonzero(owners == name), None
        if is_flat and len(members) >= _PROFILE_SIZE:
            plane = Plane.of(*(results.store.read(f"position_{each}")[members] for each in "xy"))
        is_cut = plane is None and len(members) > _LONGEST_PROFILE
        members = members[:_LONGEST_PROFILE] if is_cut else members
        variables = names[members].tolist()
        found.append(_FieldAxis(name, label, members, positions[members], variables, plane, is_cut))
    return found


def _cut(fields: list[_FieldAxis]) -> str:
    return f" Only the first {_LONGEST_PROFILE:,} variables are shown." * any(
        e.is_cut for e in fields
    )


def maps(drawing: Drawing) -> Iterator[Plate]:
    results, store = drawing.results, drawing.results.store
    twin, rows = results.kept_twin(results.leaders(results.reference)[:_MOST_MAPS])
    for number, field in enumerate(_field_axes(results) if rows else ()):
        if field.plane is None:
            continue
        truths, estimates, spreads = (
            np.array([store.read(name, (row, twin))[field.members] for row in rows])
            for name in ("truth", "estimate", "estimate_std")
        )
        figure, axes = field.plane.figure(len(rows), 4)
        name = literal(field.name, 20)
        field.plane.draw([*axes[:, 0], *axes[:, 1]], [*truths, *estimates], name)
        field.plane.draw(list(axes[:, 2]), list(estimates - truths), "estimate minus truth")
        field.plane.draw(list(axes[:, 3]), list(spreads), "standard deviation")
        for each, title in zip(axes[0], ("truth", "estimate", "error", "spread"), strict=True):
            each.set_title(title, fontsize=10)
        for each, row in zip(axes[:, 0], rows, strict=True):
            each.set_ylabel(literal(results.name(row), 30))
        caption = f"{field.name} in twin {twin} at the last step, at {results.reference}."
        yield Plate(f"maps-{number + 1}", figure, caption)


def reconstruction(drawing: Drawing) -> Iterator[Plate]:
    results, store = drawing.results, drawing.results.store
    twin, rows = results.kept_twin(results.leaders(results.reference))
    if not rows:
        return
    fields = _field_axes(results)
    figure, axes = panels(2 * len(fields), 2, 5.5, 3.0)
    for index, field in enumerate(fields):
        if field.is_profile and field.plane is None:
            x, x_label, name = field.positions, field.label, field.name
            truth = store.read("truth", (rows[0], twin))[field.members]
            estimates = [store.read("estimate", (row, twin))[field.members] for row in rows]
        else:
            track = store.read("truth_track", (rows[0], twin, index))
            seen = np.flatnonzero(np.isfinite(track))[-_TRACKED_TIMES:]
            x, x_label, name = seen + 1.0, "model step", field.variables[len(field.variables) // 2]
            truth = track[seen]
            estimates = [store.read("estimate_track", (row, twin, index))[seen] for row in rows]
        left, right = axes[2 * index : 2 * index + 2]
        few = len(x) < _PROFILE_SIZE
        left.plot(x, truth, marker="o" if few else "", **_TRUTH)
        for row, estimate in zip(rows, estimates, strict=True):
            style = drawing.style(row, lw=1.0, ms=4 * few)
            left.plot(x, estimate, **style)
            right.plot(x, estimate - truth, **style)
        left.set(xlabel=literal(x_label), ylabel=literal(name))
        right.set(xlabel=literal(x_label), ylabel=literal(f"{name}: estimate minus truth"))
    drawing.cell_legend(figure, rows, ("truth", _TRUTH))
    when = (
        " Profiles are at the last step."
        if any(e.is_profile and not e.plane for e in fields)
        else ""
    )
    yield Plate(
        "twin",
        figure,
        f"Twin {twin} and its reconstructions, at {results.reference}.{when}{_cut(fields)}",
    )


def prior(drawing: Drawing) -> Iterator[Plate]:
    results = drawing.results
    fields = _field_axes(results)
    mean, samples = results.store.read("initial_mean"), results.store.read("initial_samples")
    figure, axes = panels(len(fields), 2, 5.5, 3.0)
    for each, field in zip(axes, fields, strict=True):
        if field.plane:
            each.grid(False)
            field.plane.draw(
                [each], [samples[0, field.members]], literal(f"{field.name}, one draw")
            )
            continue
        points: Style = {} if field.is_profile else {"marker": "o", "linestyle": ""}
        each.plot(field.positions, samples[:, field.members].T, color="0.65", lw=0.8, **points)
        each.plot(field.positions, mean[field.members], color="black", lw=1.2, **points)
        each.set(xlabel=literal(field.label), ylabel=literal(field.name))
        if not field.is_profile:
            each.set_xticks(field.positions, [literal(name, 12) for name in field.variables])
            each.set_xlabel("variable")
    if not all(each.plane for each in fields):
        legend(figure, [("mean", {"color": "black"}), (f"{len(samples)} draws", {"color": "0.65"})])
    yield Plate("prior", figure, f"The initial state and its spread.{_cut(fields)}")


def noise(drawing: Drawing) -> Iterator[Plate]:
    results = drawing.results
    path, steps = results.store.read("noise_path"), results.store.read("noise_step")
    fields = [each for each in _field_axes(results) if path[:, each.members].any()]
    if not fields:
        return
    figure, axes = panels(sum(1 + (e.is_profile and not e.plane) for e in fields), 2, 5.5, 2.8)
    remaining = iter(axes)
    for field in fields:
        values, each = path[:, field.members], next(remaining)
        name = literal(f"summed noise in {field.name}")
        if field.plane:
            each.grid(False)
            field.plane.draw([each], [values[-1]], name)
            continue
        if not field.is_profile:
            each.plot(steps, values, color="0.3", lw=1, marker=".")
            each.set(xlabel="model step", ylabel=name)
            continue
        reach, order = np.abs(values).max(), np.argsort(field.positions)
        each.grid(False)
        mesh = each.pcolormesh(
            field.positions[order], steps, values[:, order], cmap="RdBu_r", vmin=-reach, vmax=reach
        )
        mesh.set_rasterized(True)
        figure.colorbar(mesh, ax=each, label=name)
        each.set(xlabel=literal(field.label), ylabel="model step")
        snapshot = next(remaining)
        snapshot.plot(field.positions, values[-1], color="black")
        snapshot.set(xlabel=literal(field.label), ylabel=f"at step {steps[-1]}")
    yield Plate(
        "noise", figure, f"One path of the model's noise, summed over the steps.{_cut(fields)}"
    )
