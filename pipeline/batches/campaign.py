"""A checked study, of any kind, and the folder that it runs into."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from implicitda.pipeline.batches.planning import Batch, Design, Work, plan_batches, total_runs
from implicitda.pipeline.batches.process import one_thread
from implicitda.pipeline.batches.writer import Writer
from implicitda.pipeline.config.changes import with_sources
from implicitda.pipeline.config.validation import within
from implicitda.pipeline.store.folder import Folder
from implicitda.pipeline.store.layout import is_finished
from implicitda.pipeline.store.metadata import write_metadata
from implicitda.pipeline.store.runs import Store

# They change only when a run has something to compute.
_VERSION_KEYS = ("versions", "earlier_versions")


@dataclass(frozen=True)
class Campaign:
    """A locked folder with its batches. `notes` are what the user should hear before they start."""

    name: str
    writer: Writer
    batches: list[Batch]
    stored_runs: int
    notes: list[str]

    @property
    def runs(self) -> int:
        return total_runs(self.batches)


@dataclass(frozen=True)
class Draft:
    """Work that is designed for a folder as it stood, which proves that the folder can take it."""

    work: Work
    store: Store | None
    design: Design
    accept_edits: bool

    @classmethod
    def of(cls, work: Work, folder: Folder | None, accept_edits: bool = False) -> "Draft":
        store = Store(folder) if folder and folder.check_usable(work.kind) else None
        with within(folder.path if folder else work.name), one_thread():
            design, stored = work.design(store), store.attributes if store else None
            sources = with_sources(stored, design.attributes["sources"], accept_edits)
        design = replace(design, attributes={**design.attributes, **sources})
        return cls(work, store, design, accept_edits)

    @property
    def stored(self) -> dict[str, Any] | None:
        return self.store.attributes if self.store else None


@contextmanager
def open_campaign(draft: Draft, folder: Folder, workers: int) -> Iterator[Campaign]:
    """Lock the folder, bring its store up to date, and plan what is missing."""
    with folder.locked() as token:
        if folder.attributes() != draft.stored:  # another run came in between
            draft = Draft.of(draft.work, folder, draft.accept_edits)
        design, stored = draft.design, draft.stored
        attributes, notes = dict(design.attributes), list(design.notes)
        if stored is not None:
            attributes |= {key: stored[key] for key in _VERSION_KEYS if key in stored}
        write_metadata(folder, design.layout, attributes)
        store = Store(folder)
        status, damage = store.survey()
        for each in damage:
            notes.append(f"{each.file} is damaged; its runs will be computed again.")
            store.discard(each)
        batches = plan_batches(design, status, workers)
        versions = design.attributes["versions"]
        if batches and versions != attributes["versions"]:
            notes.append("Package versions have changed; new runs may differ in rounding.")
            write_metadata(folder, design.layout, attributes | _with_versions(attributes, versions))
        stored_runs = design.runs - total_runs(batches)
        if extra := int(is_finished(status).sum()) - stored_runs:
            notes.append(f"The folder keeps {extra:,} runs that this study no longer asks for.")
        writer = Writer(folder, token, design.time_limit)
        yield Campaign(draft.work.name, writer, batches, stored_runs, notes)


def _with_versions(attributes: Mapping[str, Any], versions: Mapping[str, str]) -> dict[str, Any]:
    earlier = []
    for each in [*attributes.get("earlier_versions", []), attributes["versions"]]:
        if each != versions and each not in earlier:
            earlier.append(each)
    return {"versions": versions, "earlier_versions": earlier}
