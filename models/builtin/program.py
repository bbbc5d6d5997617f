"""A model whose step is a program of the user's, coupled through files."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import Array, as_vector
from implicitda.models.errors import InputError, require
from implicitda.models.external.command import Command
from implicitda.models.external.netcdf import Masks, layouts_in
from implicitda.models.external.restarts import find_members
from implicitda.models.external.setting_up import as_command
from implicitda.models.external.states import is_netcdf, read_state
from implicitda.models.grid_geometry import is_grid
from implicitda.models.model import Model
from implicitda.models.stepping.functions import Asking, Batched
from implicitda.models.stepping.timeline import Timeline


def program(
    *,
    command: list[str],
    initial_mean: Any = None,
    observation_covariance: ArrayLike | None = None,
    template: str | None = None,
    input: str = "input.txt",
    output: str | None = None,
    fields: dict[str, int] | None = None,
    time_step: float = 1.0,
    longest_step: float | None = None,
    time_limit: float | None = None,
    retries: int = 2,
    scratch: str | None = None,
    initial_covariance: Any = None,
    noise_covariance: Any = None,
    observation: ArrayLike | None = None,
    observation_indices: ArrayLike | None = None,
    positions: Any = None,
    period: ArrayLike | None = None,
    inputs: ArrayLike | None = None,
    folder: str | Path = Path(),
    data_files: Sequence[str] = (),
    parameters: Any = None,
    bounds: Any = None,
    grid: Any = None,
    ensemble: Any = None,
    keep: Any = None,
    **constants: Any,
) -> Model:
    """A model whose step runs `command`, once for each member, in a copy of the folder `template`.

        program(command=["./ocean", "{input}", "{output}", "{dt}"], initial_mean="start.txt",
                initial_covariance=1, observation_covariance=0.5)

    The state is written to the file `input` and read back from `output`; a name that ends in .nc or
    .npy chooses that format, and any other text. `fields` name the NetCDF variables, with their
    sizes. In `command`, and in the template's files that end in .template, `{input}`, `{output}`,
    `{start}`, `{end}`, `{dt}`, `{inputs}`, `{seed}`, `{member}` and further `constants` are filled
    in. So is each of the uncertain `parameters`, with the member's own value.

    With a `grid`, the state is its cells, and the rest of the file is left alone. An `ensemble` of
    restart files, as a pattern or a list, then gives the first members.

    Each member keeps its own copy of whatever else the program changes, such as a restart file's
    clock. New files are kept if a trial shows that they matter, or if they match the patterns in
    `keep`. That is true for all, as it is by default with an ensemble, and false keeps nothing.

    A run that fails, or outlasts `time_limit` seconds, is tried `retries` more times. Then its
    member is lost, and a warning quotes its log. Members' folders are made in `scratch`, and
    relative paths start in `folder`. `data_files` are watched beside the program and the template.

    `time_step`, `longest_step`, `noise_covariance`, `observation`, `observation_indices`, `period`,
    `bounds` and the rest are as for `Model`, and every variable is observed by default.
    `initial_mean`, `positions` and the variances of the prior and the noise may be files.
    """
    given = dict(locals())
    step, files = command_of(given, given.pop("constants"))
    base, grid, ensemble = Path(folder).expanduser().absolute(), given["grid"], given["ensemble"]
    require(
        grid is None or is_grid(grid), "grid must be a Grid, or in a config the name of its file"
    )
    require(grid is not None or ensemble is None, "an ensemble needs a grid; give a member's Grid")
    masks: Masks = {} if grid is None else grid._masks
    if grid is not None:
        require(fields is None, "a grid takes the place of fields; leave that out")
        fields = {name: int(mask.sum()) for name, (_, mask) in masks.items()}
    members = [] if ensemble is None else find_members(ensemble, base)
    files += [path for each in members for path in each.files(input).values()]
    # The program's own file says how the cells lie, or else the first file of values.
    own = [step.template / input] if step.template and (step.template / input).is_file() else []
    patterns = [each.path for each in members[:1]] or own
    require(
        grid is None or (patterns and is_netcdf(patterns[0])),
        f"with a grid, input must name a NetCDF restart file, and {input} is none; put one in the "
        "template, or give an ensemble",
    )
    has_land = bool(patterns)

    def values_of(name: str, value: Any) -> Any:
        if not isinstance(value, str | os.PathLike):
            return value
        files.append(path := base / Path(value).expanduser())
        if name == "positions":
            return _read(name, path, {"positions": 0}, path, None)
        patterns.append(path)
        return _read(name, path, fields or {"x": 0}, patterns[0], masks if has_land else None)

    mean, samples = values_of("initial_mean", initial_mean), None
    if members:
        require(
            mean is initial_covariance is None,
            "an ensemble takes the place of initial_mean and initial_covariance; leave those out",
        )
        samples = np.array([values_of("a member", each.path) for each in members])
    elif grid is None:
        require(mean is not None, "the key 'initial_mean' is missing; add it")
        mean = as_vector("initial_mean", mean)
    require(
        observation_covariance is not None or grid is not None,
        "the key 'observation_covariance' is missing; add it",
    )
    places = values_of("positions", positions)
    if grid is None and isinstance(positions, str | os.PathLike) and not places.size % mean.size:
        places = places.reshape(mean.size, -1)
    step = replace(step, fields=fields or {"x": mean.size}, masks=masks, ensemble=members)
    asked = {"dt": longest_step is not None, "inputs": "inputs" in step.used, "files": True}
    asked |= {"rng": "seed" in step.used, "parameters": given["parameters"] is not None}
    is_whole = observation is observation_indices is grid is None
    return Model(
        # Its habits are known, so building the model runs nothing.
        step=Batched(Asking(step, tuple(filter(asked.get, asked))), Timeline(1.0), loops=True),
        time_step=time_step,
        longest_step=longest_step,
        inputs=inputs,
        initial_mean=mean,
        initial_samples=samples,
        initial_covariance=values_of("initial_covariance", initial_covariance),
        noise_covariance=values_of("noise_covariance", noise_covariance),
        observation=observation,
        observation_indices=np.arange(mean.size) if is_whole else observation_indices,
        observation_covariance=observation_covariance,
        fields=fields if grid is None else None,
        positions=places,
        period=period,
        data_files=list(dict.fromkeys(files)),
        parameters=given["parameters"],
        bounds=given["bounds"],
        grid=grid,
    )


def command_of(given: dict[str, Any], constants: dict[str, Any]) -> tuple[Command, list[Path]]:
    """From all the keywords of `program`, with the files that decide what it does."""
    step, files = as_command(given, constants, program.__kwdefaults__ or ())
    has_members = given["ensemble"] is not None
    return replace(step, keep=True) if has_members and step.keep is None else step, files


def _read(
    name: str, path: Path, fields: Mapping[str, int], pattern: Path, masks: Masks | None
) -> Array:
    like, file = None, pattern
    try:
        like = layouts_in(pattern, fields, masks) if is_netcdf(pattern) else None
        values = read_state(file := path, fields, like)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {name} from {file} ({error}); correct that") from None
    require(
        not (count := np.isnan(values).sum()),
        f"{name} has {count:,} masked or missing values in {path}; give every cell a number, or "
        "mask the same cells in the template's input file",
    )
    return values
