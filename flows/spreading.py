"""Models whose members run on a cluster's workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, partial, wraps
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from implicitda.flows import console
from implicitda.flows.clusters.profile import Profile, load_profile
from implicitda.flows.request import check_sendable, cluster_of
from implicitda.models.errors import require
from implicitda.models.model import Model
from implicitda.models.parts import spread_over
from implicitda.models.stepping.executor import Executor
from implicitda.models.stepping.functions import Batched
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.plugins import Plugin, plugin_of
from implicitda.pipeline.config.source import Source

if TYPE_CHECKING:
    from distributed import Client

    from implicitda.flows.clusters.pool import Pool

ModelOrBuilder = TypeVar("ModelOrBuilder", Model, Callable[..., Model])

Spread = Callable[[Model, ModelSpec | None], Model]
"""`(model, spec)`: each worker builds the model from the spec, or else is sent its step."""


@contextmanager
def on_workers(
    model: ModelOrBuilder,
    *,
    workers: int | None = None,
    cluster: Source | None = None,
    client: "Client | None" = None,
) -> Iterator[ModelOrBuilder]:
    """Yield `model` with its members spread over Dask workers, for the same bits as on one core.

        with on_workers(model, workers=8) as spread:
            result = assimilate(spread, "letkf", observations)

    Give a model's builder instead, and you get a builder of such models, as `fit` takes it. Workers
    come from `client`, from the `cluster` profile, or from a new local cluster.
    """
    require(callable(model) or isinstance(model, Model), "give a Model, or its builder")
    profile = load_profile(cluster_of(client, workers, cluster), workers)
    check_sendable(model.step if isinstance(model, Model) else model)
    with spreading(profile, client) as spread:
        if isinstance(model, Model):
            yield spread(model, None)
            return
        spec = ModelSpec.from_table({"name": model}, Path.cwd())

        @wraps(model)
        def build(**parameters: Any) -> Model:
            chosen = spec.with_checked(parameters)
            return spread(chosen.build(), chosen)

        yield build


@contextmanager
def spreading(profile: Profile, client: "Client | None" = None) -> Iterator[Spread]:
    from implicitda.flows.clusters.pool import open_pool

    with open_pool(profile, getattr(profile, "workers", 1), client) as pool:
        yield spread_on(pool)


def spread_on(pool: "Pool") -> Spread:
    from implicitda.flows.clusters.members import DaskExecutor

    say = cache(console.errors.print)  # a fit builds its model many times

    def spread(model: Model, spec: ModelSpec | None) -> Model:
        step = model.step
        made_of = spec or plugin_of(step, "step", Path.cwd(), step.asking.function)
        executor: Executor = DaskExecutor(pool, step, partial(_step_of, made_of), say)
        return spread_over(model, executor)

    return spread


def _step_of(source: ModelSpec | Plugin) -> Batched:
    step: Batched = source.load() if isinstance(source, Plugin) else source.build().step
    return step
