"""Saving a `Stream`, and going on from it."""

from os import PathLike
from pathlib import Path

from implicitda.filters.base import Filter
from implicitda.filters.history import history
from implicitda.filters.registry import FILTERS
from implicitda.filters.stream import Stream, resumed, snapshot_of
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.pipeline.store.records import read_records, write_records


def save_stream(stream: Stream, path: str | PathLike[str]) -> None:
    """Write `stream` to the .npz file `path`, with its filter's options and its random numbers.

    The file holds no pickle and no model, and replaces an earlier one only once it is whole.
    """
    require(isinstance(stream, Stream), "give save_stream the Stream first, and then the path")
    saved = {
        "filter": type(stream.filter).__name__,
        "options": stream.filter.model_dump(mode="json"),
        "sizes": _sizes(stream.model),
        "stream": snapshot_of(stream),
    }
    write_records(Path(path).expanduser(), saved)


def load_stream(path: str | PathLike[str], model: Model, filter: Filter | None = None) -> Stream:
    """The stream that `save_stream` wrote to `path`. With the same `model` it goes on bit for bit.

    Only a filter of your own needs to be given, with the options that it had.
    """
    require(isinstance(model, Model), "model must be a Model; call its builder first")
    saved = read_records(Path(path).expanduser())
    require(
        saved["sizes"] == _sizes(model),
        f"{path} is of a model with {saved['sizes']}, and this one has {_sizes(model)}; give the "
        "model that it was saved with",
    )
    name, options = saved["filter"], saved["options"]
    built_in = {each.__name__: each for each in FILTERS.values()}
    require(filter or name in built_in, f"{path} is of your own filter, {name}; pass it as filter")
    kind = type(filter) if filter else built_in[name]
    refusal = f"{path} was saved with {name} and the options {options}; give that filter"
    require(kind.__name__ == name, refusal)
    changed = history(kind).first_defaults
    recorded = kind(**{**changed, **options})
    if filter is not None:  # a default that has changed since is no disagreement
        kept = {key: getattr(recorded, key) for key in changed.keys() - filter.model_fields_set}
        require(filter.model_copy(update=kept) == recorded, refusal)
        recorded = filter.model_copy(update=kept) if kept else filter
    return resumed(model, recorded, saved["stream"])


def _sizes(model: Model) -> str:
    return f"{model.size} variables and a time step of {model.time_step!r}"
