"""The config of `implicitda analyse`, and that of an assimilation whose states stay on disk."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from implicitda.filters.baselines.letkf import LETKF
from implicitda.filters.bases.local import LocalEnsemble
from implicitda.filters.implicit_ensemble import ImplicitEnsemble
from implicitda.models.builtin.program import command_of, program
from implicitda.models.errors import require
from implicitda.models.external.command import Command
from implicitda.models.external.restarts import Member
from implicitda.pipeline.assimilation.config import (
    OF_SERIES,
    Settings,
    model_of,
    point_options,
    settings_of,
)
from implicitda.pipeline.config.ensemble import EnsembleOptions
from implicitda.pipeline.config.filter_spec import FilterSpec
from implicitda.pipeline.config.model_spec import ModelSpec
from implicitda.pipeline.config.plugins import Plugin
from implicitda.pipeline.config.source import Config
from implicitda.pipeline.config.validation import validate, within
from implicitda.pipeline.points.options import PointOptions

_OF_MEMORY = ("parameters", "bounds", "noise_covariance", "observation", "observation_indices")
_EXTRAS = ("smooth", "lag", "quantiles", "members", "paths", "forecast")


@dataclass(frozen=True, eq=False)
class Offline:
    """With a `model`, its program runs between the analyses."""

    config: Config
    seed: int
    ensemble: EnsembleOptions
    members: list[Member]
    spec: FilterSpec
    data: PointOptions
    operators: Mapping[str, Plugin]
    model: ModelSpec | None = None
    command: Command | None = None

    @property
    def filter(self) -> LocalEnsemble:
        built = self.spec.build()
        assert isinstance(built, LocalEnsemble)
        learn = ("observation_error",) if built.learn else False
        return built.model_copy(update={"particles": len(self.members), "learn": learn})

    @property
    def plugins(self) -> list[Plugin]:
        return [*self.operators.values(), *([self.model.plugin] if self.model else [])]

    def notes(self) -> list[str]:
        built, found = self.spec.build(), []
        assert isinstance(built, LocalEnsemble)
        if isinstance(built, ImplicitEnsemble):
            found.append("with no model to run again, implicit-ensemble is the same as letkf")
        if built.learn is True:
            found.append("only the observation errors are learnt; a bias and noise need the model")
        if not built._radius:
            found.append(
                'with no radius, every observation changes every cell; try radius = "auto"'
            )
        return [f"Note: {each}." for each in found]

    def resolved(self) -> dict[str, Any]:
        model = {"model": {"name": "program", **self.model.parameters}} if self.model else {}
        options = {**self.spec.options, "particles": len(self.members)}
        return (
            ({"seed": self.seed} if self.model else {})
            | model
            | {
                "ensemble": self.ensemble.model_dump(),
                "filters": [{"name": self.spec.plugin.name, **options}],
                "data": self.data.recorded(),
            }
        )


def for_analysis(config: Config, members: list[str] | None = None) -> Offline:
    """`members` stand in for the config's files."""
    table = config.values.get("ensemble")
    if members and isinstance(table, Mapping):
        files = [str(Path(each).expanduser().absolute()) for each in members]
        config = replace(config, values={**config.values, "ensemble": {**table, "files": files}})
    with within(config.name):
        found = _offline(config, *settings_of(config))
        built = found.spec.build()
        require(
            isinstance(built, LETKF | ImplicitEnsemble),
            f"{found.spec.plugin.name} cannot analyse files, since it needs the model or the whole "
            'state; use name = "letkf"',
        )
        assert isinstance(built, LocalEnsemble)
        require(
            built.learn is True or not _beyond_errors(built),
            'learn: a bias and noise need the model; here set learn = ["observation_error"]',
        )
        require(
            built.rotate is not True,
            "rotate would mix members whose files hold more than the state; leave it out",
        )
        for key in _EXTRAS:
            require(
                not _is_asked(found.data, key), f"[data]: {key} is for assimilate; leave it out"
            )
    return found


def for_cycling(config: Config) -> Offline | str:
    """Or what keeps the ensemble in memory."""
    with within(config.name):
        file, spec = settings_of(config)
        if (file.data or {}).keys() & OF_SERIES:
            return "a series"
        found, built, model = _offline(config, file, spec), spec.build(), model_of(config, file)
        with within("[model]"):
            require("command" in model.parameters, "the key 'command' is missing; add it")
            keywords = dict(program.__kwdefaults__ or {}, command=None)
            given = keywords | model.location | dict(model.parameters) | {"ensemble": found.members}
            constants = {key: given.pop(key) for key in given.keys() - keywords.keys()}
            command, files = command_of(given, constants)
            for key in (
                "initial_mean",
                "initial_covariance",
                "fields",
                "grid",
                "positions",
                "period",
            ):
                require(given[key] is None, f"[ensemble] takes the place of {key}; leave that out")
            require(0 < command.time_step < float("inf"), "time_step must be positive")
    if not isinstance(built, LETKF):
        return f"the filter {spec.plugin.name}"
    causes = [key for key in _OF_MEMORY if given[key] is not None]
    causes += [key for key in _EXTRAS if _is_asked(found.data, key)]
    causes += ["learning a bias or noise"] * _beyond_errors(built)
    if causes:
        return causes[0]
    model.plugin.watch(files)
    return replace(found, model=model, command=replace(command, ensemble=found.members))


def _offline(config: Config, file: Settings, spec: FilterSpec) -> Offline:
    require(
        file.ensemble is not None,
        "the key 'ensemble' is missing; add a table [ensemble] with files and variables",
    )
    with within("[ensemble]"):
        ensemble = validate(EnsembleOptions, file.ensemble or {})
        members = ensemble.members(config.folder)
    count = spec.options.get("particles")
    require(
        "particles" not in spec.given
        or count == len(members)
        or not isinstance(spec.build(), LETKF),
        f"particles = {count}, and {len(members)} members were found, from {members[0].name} to "
        f"{members[-1].name}; restore any that is missing, or leave particles out",
    )
    return Offline(
        config, file.seed, ensemble, members, spec, *point_options(config, file.data or {})
    )


def _beyond_errors(filter: LocalEnsemble) -> bool:
    return bool(filter._asked - {"observation_error"})


def _is_asked(data: PointOptions, key: str) -> bool:
    return bool(getattr(data, key)) or (key == "lag" and data.lag is not None)
