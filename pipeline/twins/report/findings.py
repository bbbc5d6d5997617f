"""The results in words. They claim no more than the paired intervals show."""

from collections import Counter

import numpy as np

from implicitda.pipeline.report.outcome import with_error
from implicitda.pipeline.twins.report.results import LEFT_OUT, Results

_NEARLY_AS_GOOD = 0.1
_MOST_NAMED = 6
_MOST_CONDITIONS = 100
_LEARNT = {
    "observation_error_scale": "errors {} times as large as stated",
    "noise_scale": "noise {} times as large as stated",
    "added_noise": "noise of {} a step",
    "learnt_radius": "a radius of {}",
}


def finding(results: Results) -> list[str]:
    """Which filter is best or which are tied, at what cost, and what should not be trusted."""
    if results.cells.empty:
        return ["No run has given an estimate, so there is nothing to compare."]
    parts = _comparison, _tally, _learnt, _cautions, _published
    return [sentence for part in parts for sentence in part(results)]


def _comparison(results: Results) -> list[str]:
    metric, field, condition = results.metric, results.hardest_field, results.reference
    cells, tied = results.at(condition, field), results.tied(condition, field)
    errors, seconds, best = cells[metric.mean], cells["seconds"], tied[0]
    measure = f"{metric.title} in {field}"

    def noted(row: int, text: str) -> str:
        left_out, flagged = results.faults(row, LEFT_OUT), results.faults(row, ["inconsistent"])
        notes = "; ".join(filter(None, [left_out and f"{left_out}, left out", flagged]))
        return f"{text} ({notes})" if notes else text

    def score(row: int) -> str:
        return noted(row, f"{metric.text(errors[row])} for {seconds[row]:.2g} CPU seconds a twin")

    def against(row: int) -> str:
        gap = results.difference(row, best, field)
        if gap.pairs < 2:
            return f"{results.name(row)} and {results.name(best)} share too few twins to compare."
        size = with_error(metric.scale * gap.mean, metric.scale * gap.half_width)
        return (
            f"On the same {gap.pairs} twins, {results.name(row)} minus {results.name(best)} is "
            f"{size}{' points' if metric.unit else ''} (95% interval)."
        )

    if len(cells) == 1:
        return [f"At {condition}, {results.name(best)} has a {measure} of {score(best)}."]
    reliable = " among those that diverged least" if errors.idxmin() != best else ""
    if len(tied) > 1:
        named = [
            noted(row, f"{results.name(row)} at {metric.text(errors[row])}")
            for row in tied[:_MOST_NAMED]
        ]
        named += [f"{len(tied) - _MOST_NAMED} more"] * (len(tied) > _MOST_NAMED)
        sentences = [
            f"At {condition} there is no clear winner in {measure}{reliable}: "
            f"{', '.join(named[:-1])} and {named[-1]} are tied.",
            f"{against(tied[1])} More twins would narrow that.",
        ]
    else:
        rival = errors.drop([best]).sort_values().index[0]
        sentences = [
            f"At {condition}, {results.name(best)} has the lowest {measure}{reliable}: "
            f"{score(best)}.",
            f"The next is {results.name(rival)}, with {score(rival)}. {against(rival)}",
        ]
    allowed = _NEARLY_AS_GOOD * errors[best]
    for row in (
        seconds[(seconds < seconds[best]) & (errors <= errors[best] + allowed)].sort_values().index
    ):
        gap = results.difference(row, best, field)
        if gap.mean + gap.half_width <= allowed:
            sentences.append(
                f"The cheapest that is surely within 10% of {results.name(best)} is "
                f"{results.name(row)}: {score(row)}."
            )
            break
    return sentences


def _tally(results: Results) -> list[str]:
    """A filter wins a condition if no other filter is tied with it, whatever its particles."""
    conditions = results.conditions[:_MOST_CONDITIONS]
    if len(conditions) < 2 or len(set(results.cells["_series"])) < 2:
        return []
    wins, ties = Counter[str](), 0
    for condition in conditions:
        names = {results.grid.series[row] for row in results.tied(condition, results.hardest_field)}
        ties += len(names) > 1
        wins.update(names if len(names) == 1 else ())
    parts = [f"{name} is clearly best in {count}" for name, count in wins.most_common()]
    parts += [f"filters are tied in {ties}"] * bool(ties)
    return [f"Of {len(conditions)} conditions, {', '.join(parts)}."]


def _learnt(results: Results) -> list[str]:
    """At the condition that is compared, as means over the twins."""
    sentences, store = [], results.store
    for row in results.leaders(results.reference)[:_MOST_NAMED]:
        found = [
            words.format(with_error(float(values.mean())))
            for name, words in _LEARNT.items()
            if store.has(name) and (values := results.values(name, row)).sum() > 0
        ]
        if store.has("parameter_truth"):
            true, mean, lower, upper = (
                results.values(f"parameter_{e}", row) for e in ("truth", "mean", "lower", "upper")
            )
            misses = np.sqrt(((mean - true) ** 2).mean(axis=0))
            counts = ((lower <= true) & (true <= upper)).sum(axis=0)
            found += [
                f"{name} to within {miss:.2g}, inside its 95% interval in {count} of {len(true)}"
                for name, miss, count in zip(store.read("parameter"), misses, counts, strict=True)
                if not np.isnan(miss)
            ][:_MOST_NAMED]
        sentences += [f"{results.name(row)} found {'; '.join(found)}."] * bool(found)
    return sentences


def _cautions(results: Results) -> list[str]:
    table, sentences = results.table[results.table["field"] == results.fields[0]], []

    def where(column: str) -> str:
        names = table.loc[table[column] > 0, "_series"].unique().tolist()
        return ", ".join(names[:_MOST_NAMED] + ["and others"] * (len(names) > _MOST_NAMED))

    if count := table["inconsistent"].sum():
        sentences.append(
            f"In {count:,} runs, of {where('inconsistent')}, the data contradicted the filter's "
            "own forecast and spread. These inconsistent runs stay in the means."
        )
    if count := table["lost"].sum():
        sentences.append(f"{count:,} particles blew up and were dropped, in {where('lost')}.")
    if count := table["unchecked"].sum():
        sentences.append(f"{count:,} runs are from a release that did not check consistency.")
    return sentences


def _published(results: Results) -> list[str]:
    published = results.store.attributes["config"].get("published")
    if not published:
        return []
    scores = "; ".join(f"{name}: {value:g}" for name, value in published["rmse"].items())
    return [f"Published time-mean RMSE ({published['source']}). {scores}."]
