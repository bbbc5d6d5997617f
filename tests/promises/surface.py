"""Everything that a user's program may rely on, as plain data.

At a release, `uv run tests/promises/surface.py` adds it to `releases/`, which the tests hold.
"""

import inspect
import json
import subprocess
from importlib import import_module
from pathlib import Path

import numpy as np
import typer
import yaml
from pydantic import BaseModel

from implicitda.filters import SIR, Proposal, Stream, Window
from implicitda.filters.belief import Observation
from implicitda.filters.registry import FILTERS
from implicitda.filters.tuning.part import Part
from implicitda.flows.cli.app import app
from implicitda.flows.clusters import profile
from implicitda.models import check_model, lorenz63
from implicitda.models.registry import MODELS
from implicitda.pipeline.assimilation import config as assimilation
from implicitda.pipeline.config.source import presets
from implicitda.pipeline.convergence import study as convergence
from implicitda.pipeline.fitting import parameters as fit_parameters
from implicitda.pipeline.fitting import tasks
from implicitda.pipeline.twins import study

ROOT = Path(__file__).parents[2]
RELEASES = Path(__file__).with_name("releases")
REQUIRED = "<required>"
MODULES = [f"implicitda.{name}" for name in ("models", "filters", "pipeline", "flows")]
TABLES = {
    "study": study._StudyFile,
    "convergence": convergence._ConvergenceFile,
    "refinement": convergence._Refinement,
    "assimilation": assimilation.Settings,
    "data": assimilation.DataOptions,
    "published": study.PublishedScores,
    "fit": fit_parameters._Table,
    "prior": fit_parameters.Prior,
    "search": tasks.Search,
    "mcmc": tasks.Sampling,
    **{f"cluster {kind}": table for kind, table in profile._KINDS.items()},
    **{f"filter {name}": kind for name, kind in FILTERS.items()},
}


def parameters(function):
    """A row for each: name, whether it may be passed by position, and default."""
    return [
        [
            each.name,
            each.kind == each.POSITIONAL_OR_KEYWORD,
            REQUIRED if each.default is each.empty else repr(each.default),
        ]
        for each in inspect.signature(function).parameters.values()
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]


def keys(table):
    def default(field):
        if field.is_required():
            return REQUIRED
        return "<computed>" if field.default_factory else repr(field.default)

    return [[name, False, default(field)] for name, field in table.model_fields.items()]


def flags(command):
    return [
        [
            flag,
            each.param_type_name == "argument",
            REQUIRED if each.required else repr(each.default),
        ]
        for each in command.params
        for flag in [*each.opts, *each.secondary_opts]
    ]


def instances():
    """Attributes that are set when an object is made do not show on its class."""
    model = lorenz63()
    stream = Stream(model, SIR(particles=2))
    window = Window.covering(model, 0, [Observation(1, np.zeros(3))])
    estimate = stream.forecast()
    found = [model, model.fields[0], check_model(model, 1)[0], stream, window, estimate]
    found += [estimate.innovation, next(stream.smooth([(2, None)]))]
    found += [window.likelihoods[0], estimate.belief, Proposal([], np.zeros(0)), stream.filter]
    return {type(each).__name__: each for each in found}


def surface():
    """`names` must go on existing, and `calls` go on taking their rows."""
    names, calls, owners = [], {}, instances()
    for module in map(import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            names.append(path)
            if not inspect.isclass(value):
                calls[path] = parameters(value)
                continue
            names += [f"{path} is a {base.__name__}" for base in value.__mro__ if is_public(base)]
            if issubclass(value, BaseModel):
                calls[path] = keys(value)
                if not issubclass(value, Part):  # only a part's fields are public
                    owners.setdefault(name, value)
            elif not issubclass(value, BaseException):
                calls[path] = parameters(value)
    for owner, value in owners.items():
        for name in set(dir(value)) - set(dir(BaseModel)):
            if not name.startswith("_"):
                names.append(f"{owner}.{name}")
                if inspect.isroutine(member := getattr(value, name)):
                    calls[f"{owner}.{name}"] = parameters(member)

    calls |= {f"[{name}]": keys(table) for name, table in TABLES.items()}
    calls |= {f"[model {name}]": parameters(builder) for name, builder in MODELS.items()}
    names += [f"preset {name}" for name in presets()]
    command = typer.main.get_command(app)
    calls["implicitda"] = flags(command)
    calls |= {f"implicitda {name}": flags(each) for name, each in command.commands.items()}
    for each in yaml.safe_load((ROOT / "deploy/prefect.yaml").read_text())["deployments"]:
        module, _, name = each["entrypoint"].rpartition(".")
        flow = getattr(import_module(module), name)
        calls[f"deployment {flow.name}/{each['name']} at {each['entrypoint']}"] = parameters(
            flow.fn
        )
    return {"names": sorted(names), "calls": dict(sorted(calls.items()))}


def is_public(base):
    module = ".".join(base.__module__.split(".")[:2])
    exported = module in MODULES and base.__name__ in import_module(module).__all__
    return exported or base.__module__ == "builtins"


if __name__ == "__main__":
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], text=True).strip()
    now = surface()
    lines = {
        "names": [json.dumps(each) for each in now["names"]],
        "calls": [f"{json.dumps(key)}: {json.dumps(rows)}" for key, rows in now["calls"].items()],
    }
    names, calls = (",\n".join(each) for each in lines.values())
    RELEASES.mkdir(exist_ok=True)
    (RELEASES / f"{commit}.json").write_text(
        f'{{"names": [\n{names}\n], "calls": {{\n{calls}\n}}}}\n'
    )
