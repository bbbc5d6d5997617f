"""Running an assimilation, which is one filter's work and so has no batches."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from implicitda.flows.clusters.profile import load_profile
from implicitda.flows.console import Watcher, output
from implicitda.flows.spreading import spreading
from implicitda.models.model import Model
from implicitda.pipeline.assimilation.config import as_assimilation, config_at
from implicitda.pipeline.progress_bar import rows_bar
from implicitda.pipeline.store.folder import Folder


def run_series(
    watcher: Watcher,
    config: str | PathLike[str],
    data: Sequence[str | PathLike[str]],
    out: str | PathLike[str],
    overwrite: bool,
    report: bool,
    accept_edits: bool,
    *cluster: Any,
) -> None:
    """The members go to workers if any of `cluster`, the arguments of `load_profile`, is given."""
    profile = load_profile(*cluster) if any(each is not None for each in cluster) else None
    source, folder = config_at(Path(config).expanduser()), Folder.at(out)
    if "ensemble" in source.values:
        from implicitda.flows.offline import Asked, run_offline
        from implicitda.pipeline.offline.config import for_cycling

        if not isinstance(cycled := for_cycling(source), str):
            run_offline(
                watcher, cycled, data, Asked(out, profile, None, report, overwrite, accept_edits)
            )
            return
        watcher.say(f"Note: the ensemble is held in memory, as {cycled} needs.")
    task = as_assimilation(source)
    for note in task.filter.build().notes(task.model):
        watcher.say(note)
    # These are slower to import than a config is to check.
    from implicitda.pipeline.assimilation.job import assimilate_file
    from implicitda.pipeline.assimilation.outcome import headline, summed_up
    from implicitda.pipeline.publish import publish

    @contextmanager
    def workers(model: Model) -> Iterator[Model]:
        with nullcontext() if profile is None else spreading(profile) as spread:
            yield spread(model, task.spec) if spread else model

    def advance(done: int, total: int) -> None:
        show(done, total)
        watcher.advance(round(done / total, 2))

    files = [Path(each).expanduser() for each in data]
    finish = partial(watcher.publish, partial(publish, folder, locked=True, report=report))
    with rows_bar(output) as show:
        result = assimilate_file(
            task, files, folder, overwrite, advance, accept_edits, workers, finish
        )
    if resumed := result.attrs["resumed_rows"]:
        watcher.say(f"Went on from row {resumed:,}, where {out} had stopped.")
    for sentence in [headline(result), *summed_up(result)]:
        watcher.say(sentence)
    checks = f"; check the fit in {Path(out) / 'report.html'}" * report
    main = "estimate.csv" if "mean" in result else "results.nc"
    watcher.say(f"Results: {Path(out) / main}{checks}")
