"""Figures of how large the errors are."""

from collections.abc import Iterator

import numpy as np

from implicitda.pipeline.report.style import Plate, literal, logarithmic, panels
from implicitda.pipeline.twins.report.drawing import Drawing

_MOST_PANELS = 16
_MOST_TIMES = 100
_CPU = "CPU seconds per twin"
_LEFT_OUT = (
    " A hollow marker leaves out diverged or failed runs, or includes inconsistent ones; the "
    "legend and the table count them."
)


def overview(drawing: Drawing) -> Iterator[Plate]:
    results, metric = drawing.results, drawing.results.metric
    figure, axes = panels(len(results.fields), 2, 5.0, 3.8)
    for each, field in zip(axes, results.fields, strict=True):
        cells = results.at(results.reference, field)
        drawing.curves(
            each, cells, "seconds", metric.mean, 2 * cells[metric.standard_error], metric.scale
        )
        each.set(xlabel=_CPU, ylabel=literal(metric.axis(field)))
        logarithmic(each.xaxis)
        logarithmic(each.yaxis)
    figure.suptitle(literal(results.reference, 80), fontsize=11)
    drawing.series_legend(figure, cells)
    caption = (
        "Error against cost; lower left is better. Each line runs through one filter's particle "
        "counts, and bars are two standard errors."
    )
    yield Plate("overview", figure, caption + _LEFT_OUT)


def by_condition(drawing: Drawing) -> Iterator[Plate]:
    results, metric = drawing.results, drawing.results.metric
    conditions = results.conditions[:_MOST_PANELS]
    kinds = [("particles", "particles", "one standard deviation over twins")]
    if len(conditions) > 1:
        kinds.append(("seconds", _CPU, "two standard errors"))
    columns = 3 if len(conditions) in (5, 6, 9) else 4
    for x, x_label, bar_name in kinds:
        for number, field in enumerate(results.fields, 1):
            figure, axes = panels(len(conditions), columns, 3.2, 2.9, sharex=True, sharey=True)
            for each, condition in zip(axes, conditions, strict=True):
                cells = results.at(condition, field)
                errors = np.sqrt(cells["twins"] - cells["diverged"]) if x == "particles" else 2
                bars = errors * cells[metric.standard_error]
                drawing.curves(each, cells, x, metric.mean, bars, metric.scale)
                each.set_title(literal(condition, 36), fontsize=10)
            logarithmic(axes[0].xaxis)
            logarithmic(axes[0].yaxis)
            for each in axes[-columns:]:
                each.tick_params(labelbottom=True)
                each.set_xlabel(x_label)
            figure.supylabel(literal(metric.axis(field)), fontsize=10)
            drawing.series_legend(
                figure, results.cells[results.cells["_condition"].isin(conditions)]
            )
            caption = f"The {metric.title} in {field} against {x_label}. Bars are {bar_name}."
            if len(conditions) < len(results.conditions):
                caption += f" The first {len(conditions)} conditions are shown."
            stem = f"error-{'cost' if x == 'seconds' else x}-{number}"
            yield Plate(stem, figure, caption + _LEFT_OUT)


def histograms(drawing: Drawing) -> Iterator[Plate]:
    results, metric = drawing.results, drawing.results.metric
    gaps = results.cells.groupby("_condition", sort=False)["gap"].first()
    conditions = list(gaps[gaps == gaps[results.reference]].index[:4])
    figure, axes = panels(len(conditions) * len(results.fields), len(results.fields), 4.8, 2.8)
    remaining, shown = iter(axes), []
    for condition in conditions:
        rows = results.leaders(condition)
        errors = [metric.scale * results.values(metric.array, row) for row in rows]
        shown += rows
        for index, field in enumerate(results.fields):
            each, everything = next(remaining), np.hstack([values[:, index] for values in errors])
            top = 1.1 * everything.max() or 1.0
            low = max(everything.min() / 1.1, 1e-6 * top)
            edges = np.geomspace(low, top, int(np.clip(3 * np.sqrt(len(errors[0])), 10, 40)))
            for row, values in zip(rows, errors, strict=True):
                style = drawing.style(row)
                counts = np.histogram(np.maximum(values[:, index], low), edges)[0]
                each.stairs(counts, edges, color=style["color"], ls=style["linestyle"], lw=1.5)
            each.set(xlabel=literal(metric.axis(field)), ylabel="twins")
            each.locator_params(axis="y", integer=True)
            each.set_title(literal(condition), fontsize=10)
            logarithmic(each.xaxis)
    drawing.cell_legend(figure, shown)
    yield Plate(
        "histograms", figure, "Errors over the twins, for each filter at its most particles."
    )


def over_time(drawing: Drawing) -> Iterator[Plate]:
    results = drawing.results
    rows, steps = results.leaders(results.reference), results.store.read("step")
    count = len(results.fields) + 1
    figure, axes = panels(count, 2 if count == 4 else 3, 3.9)
    for row in rows:
        errors = 100 * results.values("error_history", row).mean(axis=0)[: len(results.fields)]
        sizes = results.values("ess_history", row).mean(axis=0)
        seen = np.flatnonzero(np.isfinite(sizes))
        stretches = np.array_split(seen, min(len(seen), _MOST_TIMES))
        times = [steps[part].mean() for part in stretches]
        style = drawing.style(row, ms=3 if len(seen) <= 30 else 0, lw=1.2)
        for each, values in zip(axes, [*errors, sizes], strict=True):
            each.plot(times, [values[part].mean() for part in stretches], **style)
    names = [f"relative error in {field} (%)" for field in results.fields]
    for each, name in zip(axes, [*names, "effective sample size"], strict=True):
        each.set(xlabel="model step", ylabel=literal(name))
        each.locator_params(axis="x", nbins=5)
        logarithmic(each.yaxis)
    drawing.cell_legend(figure, rows)
    caption = (
        f"Means over twins, and over neighbouring times if there are many, at {results.reference}. "
        "An EnKF's members always weigh the same."
    )
    yield Plate("over-time", figure, caption)


def paired_differences(drawing: Drawing) -> Iterator[Plate]:
    results, metric = drawing.results, drawing.results.metric
    count = len(results.compared(results.fields[0])) - 1
    if not count:
        return
    figure, axes = panels(len(results.fields), 2, 6.0, 0.7 + 0.26 * count)
    for each, field in zip(axes, results.fields, strict=True):
        best = results.best(results.reference, field)
        rows = [row for row in results.compared(field).index if row != best]
        found = [results.difference(row, best, field) for row in rows]
        means = metric.scale * np.array([difference.mean for difference in found])
        drawing.dots(each, rows, means, [metric.scale * each.half_width for each in found])
        each.axvline(0, color="black", lw=0.8)
        sizes = np.abs(means[np.isfinite(means) & (means != 0)])
        if sizes.size and sizes.max() > 100 * sizes.min():
            each.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(sizes.max() / 3000)))
            each.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
            each.autoscale(axis="x")
        each.set_title(literal(f"minus {results.name(best)}"), fontsize=10)
        each.set_xlabel(literal(metric.axis(field)))
    caption = (
        f"Differences from the lowest mean on the same twins, with 95% intervals, at "
        f"{results.reference}. Where an interval covers zero, the two are tied."
    )
    yield Plate("paired", figure, caption)
