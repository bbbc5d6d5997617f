"""The untuned mixture beside DAPPER's tuned filters, on the same twins of the standard set-ups.

Badly tuned filters run too, to count how often a run that lost the truth is flagged. Everything
is kept in the output folder, so the command resumes.
"""

import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr
from markdown_table import rewrite
from peer import dapper_command, dapper_environment

from implicitda.filters import Stream
from implicitda.flows import run_study
from implicitda.pipeline.config.source import read_config
from implicitda.pipeline.twins.study import load_study
from implicitda.pipeline.twins.truth import simulate_twin

ROOT = {"upd_a": "Sqrt", "rot": True}
# DAPPER's module for each set-up, and its methods with the tuning that it lists.
PEERS = {
    "lorenz96": (
        "Lorenz96.sakov2008",
        {"square-root EnKF, 24": ("EnKF", ROOT | {"N": 24, "infl": 1.013})},
    ),
    "lorenz96-gap4": (
        "Lorenz96.sakov2008",
        {"iEnKS, 20, lag 4": ("iEnKS", {"upd_a": "Sqrt", "N": 20, "Lag": 4, "xN": 2})},
    ),
    "lorenz96-gap8": (
        "Lorenz96.sakov2008",
        {"iEnKS, 20": ("iEnKS", ROOT | {"N": 20, "Lag": 1, "xN": 2})},
    ),
    "lorenz63": (
        "Lorenz63.sakov2012",
        {"iEnKS, 10": ("iEnKS", ROOT | {"N": 10, "infl": 1.02})},
    ),
    "kuramoto-sivashinsky": (
        "KS.bocquet2019",
        {"square-root EnKF, 20": ("EnKF", ROOT | {"N": 20, "infl": 1.03})},
    ),
}
OTHERS = [
    {"name": "enkf", "label": "untuned enkf", "particles": [3, 20], "analysis": "square-root"},
    {"name": "enkf", "label": "auto enkf", "particles": 40, "inflation": "auto"},
    {"name": "kalman", "label": "untuned kalman"},
    {"name": "sir", "label": "untuned sir", "particles": 100},
]


def ours(preset: str, out: Path, workers: int | None) -> xr.Dataset:
    study = dict(read_config(preset).values)
    study["filters"] = [*study["filters"], *OTHERS]
    results = run_study(study, out / preset, workers=workers, report=False).isel(field=0)
    names = ["rmse", "spread", "inconsistent", "status", "seconds"]
    return results[names].load()


def scored(model, filter, gap, steps, burn_in, number):
    """One twin's score and CPU seconds, in this process."""
    twin, started = simulate_twin(model, 0, number, steps, gap), time.process_time()
    estimates = Stream(model, filter, number).run(zip(twin.steps, twin.data, strict=True))
    errors = [each.belief.mean for each in estimates] - twin.states
    seconds = time.process_time() - started
    return np.sqrt((errors[burn_in // gap :] ** 2).mean(axis=1)).mean(), seconds


def run_dapper(model, seed, gap, steps, burn_in, count, method) -> np.ndarray:
    """`method` is DAPPER's module for the set-up, the method's name and its options."""
    twins = [simulate_twin(model, seed, number, steps, 1) for number in range(count)]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "twins.npz"
        np.savez(
            file,
            truths=[np.vstack([model.initial_mean, each.states]) for each in twins],
            data=[each.data[gap - 1 :: gap] for each in twins],
            initial_mean=model.initial_mean,
            gap=gap,
            burn_in=burn_in,
        )
        command = dapper_command("dapper_scores.py", file, json.dumps(method))
        return np.array(json.loads(subprocess.check_output(command, env=dapper_environment())))


def theirs(preset: str, name: str, out: Path) -> np.ndarray:
    """Each twin's score and CPU seconds; a run that failed has NaN."""
    kept = out / f"{preset}, {name}.json"
    if not kept.exists():
        study = load_study(read_config(preset))
        model, protocol, gap = study.model.build(), study.protocol, study.sweep["gap"][0]
        set_up, methods = PEERS[preset]
        lengths = gap, protocol.steps, protocol.burn_in
        found = run_dapper(model, protocol.seed, *lengths, study.twins, [set_up, *methods[name]])
        kept.write_text(json.dumps(found.tolist()))
    return np.array(json.loads(kept.read_text()))


def with_interval(scores: np.ndarray) -> str:
    return f"{scores.mean():.3f} ± {2 * scores.std(ddof=1) / np.sqrt(len(scores)):.3f}"


def write(out: Path, workers: int | None = None) -> None:
    rows, counts = [], np.zeros((3, 2), dtype=int)
    for preset, (_, methods) in PEERS.items():
        results, published = ours(preset, out, workers), read_config(preset).values["published"]
        limit = 2 * min(published["rmse"].values())
        error, spread, done = results["rmse"], results["spread"], results["status"] == 1
        lost = done & (error > limit) & (error > 2 * spread)
        matched = done & (abs(spread - error) <= 0.25 * error)
        for count, runs in zip(counts, (lost, matched, done & ~lost & ~matched), strict=True):
            count += int(runs.sum()), int((runs & (results["inconsistent"] == 1)).sum())
        mine = results.isel(cell=list(results["filter"].values).index("implicit-mixture"))
        scores = mine["rmse"].where(mine["status"] == 1, np.inf).values
        for name in methods:
            peer, seconds = theirs(preset, name, out).T
            rows.append(
                [
                    f"`{preset}`",
                    f"**{with_interval(scores)}**",
                    f"{mine['spread'].mean() / scores.mean():.2f}",
                    (~(scores <= limit)).sum(),
                    f"{name}: {published['rmse'][name]:g}",
                    with_interval(peer),
                    f"{np.median(peer):.3f}",
                    (~(peer <= limit)).sum(),
                ]
            )
            print(
                f"{preset}: CPU s a twin {mine['seconds'].mean():.1f}, DAPPER {seconds.mean():.1f}"
            )
    header = ["preset", "ours, untuned", "spread / error", "lost"]
    header += ["DAPPER's filter and its listed score", "on our twins", "median", "lost"]
    kinds = ["lost the truth", "spread within 25% of the error", "neither"]
    tables = {
        "scores": (header, rows),
        "flags": (
            ["runs", "how many", "flagged"],
            [[k, *c] for k, c in zip(kinds, counts, strict=True)],
        ),
    }
    for mark, content in tables.items():
        rewrite("scoreboard.md", mark, *content)
