"""The Earth's main field, carried by a flow at the surface of the core that is not seen."""

from itertools import accumulate

import numpy as np
from numpy.typing import ArrayLike

from implicitda.models.arrays import Array, Mask, Sparse, as_finite
from implicitda.models.builtin.core_flow import priors
from implicitda.models.builtin.core_flow.harmonics import (
    CORE,
    EARTH,
    field_operator,
    flow_operator,
    indices,
)
from implicitda.models.builtin.core_flow.induction import Induction, Scheme
from implicitda.models.builtin.core_flow.sites import as_sites
from implicitda.models.errors import require
from implicitda.models.model import Model

_HIGHEST_DEGREE, _DISTURBED_DEGREE = 20, 4
_ORBIT = EARTH + 490
# The slow flow's energy falls as this power of the degree, and that of the waves is flat.
_FLOW_SLOPE = 2.0


def core_flow(
    *,
    degree: int = 13,
    flow_degree: int = 12,
    time_step: float = 1 / 3,
    field: ArrayLike | None = None,
    field_std: float = 8.0,
    speed: float = 11.0,
    memory: float = 10_000.0,
    symmetric: bool = True,
    geostrophy: float = 3.0,
    wave_speed: float = 1.75,
    wave_period: float = 11.0,
    wave_memory: float = 2.5,
    subgrid: float = 11.0,
    subgrid_slope: float = 1.7,
    subgrid_period: float = 29.0,
    subgrid_memory: float = 2.7,
    disturbance: float = 2.0,
    observed_degree: int = 0,
    sites: ArrayLike = 300,
    change_sites: ArrayLike = 0,
    flow_sites: ArrayLike = 0,
    observation_std: float = 2.0,
) -> Model:
    """Gauss coefficients to `degree`, carried by a flow to `flow_degree`; in nT, km and years.

    They start within `field_std` of `field`, by default a made-up one with the Earth's spectrum,
    and are stepped by `time_step`. The flow has a slow part, with an rms `speed` and a `memory`,
    and waves: damped oscillators with a `wave_speed`, `wave_period` and `wave_memory`. Both are
    `symmetric` about the equator, or else free, and held to tangential `geostrophy` with that
    weight. What unresolved scales add to the field's change is an oscillator too, with a
    `subgrid_period` and `subgrid_memory`. Its degree 3 has the size `subgrid` at the surface, and
    at the core it grows with the degree to the power `subgrid_slope`.

    Observed are, in this order and to `observation_std`: the coefficients to `observed_degree`; the
    field at `sites` and its yearly change at `change_sites`, up, south and east; and the flow at
    `flow_sites`, south and east. Each is a count of evenly spread places, or rows of latitude,
    longitude and geocentric radius. A fourth column of `sites` says how many years after the step
    the field is seen. They also see a `disturbance` that is new at every step, of that size over
    the degree, to degree 4.
    """
    from scipy.sparse import block_diag, eye_array, kron

    require(1 <= degree <= _HIGHEST_DEGREE, f"degree must be 1 to {_HIGHEST_DEGREE}")
    require(0 <= flow_degree <= _HIGHEST_DEGREE, f"flow_degree must be 0 to {_HIGHEST_DEGREE}")
    require(0 <= observed_degree <= degree, f"observed_degree must be 0 to degree, {degree}")
    given = locals()
    times = (
        "time_step",
        "memory",
        "wave_period",
        "wave_memory",
        "subgrid_period",
        "subgrid_memory",
    )
    for name in (*times, "observation_std"):
        require(0 < given[name] < np.inf, f"{name} must be positive, not {given[name]}")
    for name in ("field_std", "speed", "geostrophy", "wave_speed", "subgrid", "disturbance"):
        require(0 <= given[name] < np.inf, f"{name} must be at least 0, not {given[name]}")
    start, flows = _first_field(field, degree), priors.flows_kept(flow_degree, symmetric)
    names = _names(degree, flow_degree, flows)
    sizes = {part: len(each) for part, each in names.items()}
    ends = dict(zip(sizes, accumulate(sizes.values()), strict=True))
    parts = {part: slice(ends[part] - size, ends[part]) for part, size in sizes.items()}

    outside = min(degree, _DISTURBED_DEGREE)
    white = np.diag(priors.deviations_at_surface(outside, disturbance / indices(outside)[0]))
    slow = speed * priors.flow_factor(flow_degree, flows, _FLOW_SLOPE, geostrophy)
    fast = wave_speed * priors.flow_factor(flow_degree, flows, 0.0, geostrophy)
    small = np.diag(priors.deviations_from_core(degree, subgrid, subgrid_slope))
    waves = priors.Oscillator.of(wave_period, wave_memory, time_step)
    eddies = priors.Oscillator.of(subgrid_period, subgrid_memory, time_step)
    decay, rate = np.exp(-time_step / memory), np.array([[0.0], [1.0]])

    # `flow` is the sum of the slow part and the waves.
    whole = np.array([[1.0, 1, 0], [0, 1, 0], [0, 0, 1]])
    of_flow = whole @ _diagonal(decay, waves.transition) @ np.linalg.inv(whole)
    blocks: list[Sparse] = [
        eye_array(sizes["field"]),
        0 * eye_array(sizes["change"] + sizes["disturbance"]),
        *([kron(of_flow, eye_array(sizes["flow"]))] if flow_degree else []),
        kron(eddies.transition, eye_array(sizes["subgrid"])),
    ]
    induction = Induction.of(degree, flow_degree, flows)
    scheme = Scheme(induction, block_diag(blocks, "csr"), parts, time_step)

    unforced = np.zeros((sizes["field"], 0))
    noise = _diagonal(
        unforced,
        unforced,
        white,
        np.sqrt(1 - decay**2) * slow,
        np.kron(waves.noise * rate, fast),
        np.kron(eddies.noise * rate, small),
    )
    spread = _diagonal(
        field_std * np.eye(len(start)),
        unforced,
        white,
        slow,
        np.kron(waves.stationary_root, fast),
        np.kron(eddies.stationary_root, small),
    )
    spread[parts["flow"]] += spread[parts["waves"]]
    by_flow = induction.slopes(start, np.zeros(sizes["flow"]))[1]
    spread[parts["change"]] = by_flow.T @ spread[parts["flow"]] + spread[parts["subgrid"]]

    places = (
        as_sites("sites", sites, _ORBIT),
        as_sites("change_sites", change_sites, EARTH),
        as_sites("flow_sites", flow_sites, CORE),
    )
    return Model(
        step=scheme.step,
        tangent=scheme.tangent,
        adjoint=scheme.adjoint,
        batched=True,
        time_step=time_step,
        noise_factor=noise[:, noise.any(axis=0)],
        initial_mean=np.pad(start, (0, len(noise) - len(start))),
        initial_factor=spread[:, spread.any(axis=0)],
        observation=_observation(parts, degree, flow_degree, flows, observed_degree, *places),
        observation_covariance=observation_std**2,
        fields={part: size for part, size in sizes.items() if size},
        variables=[name for each in names.values() for name in each],
    )


def _diagonal(*blocks: Array | float) -> Array:
    from scipy.linalg import block_diag

    return np.asarray(block_diag(*blocks))


def _first_field(field: ArrayLike | None, degree: int) -> Array:
    if field is None:
        return priors.made_up_field(degree)
    given, count = as_finite("field", field), degree * (degree + 2)
    require(
        given.ndim == 1 and np.sqrt(len(given) + 1) % 1 == 0,
        "field must list the coefficients of whole degrees, as g(1,0), g(1,1), h(1,1), g(2,0) and "
        "so on: 3, 8, 15 or 24 numbers, or 195 to degree 13",
    )
    return np.pad(given[:count], (0, max(count - len(given), 0)))


def _names(degree: int, flow_degree: int, flows: Mask) -> dict[str, list[str]]:
    """The variables of each part of the state. What is observed comes first."""
    of_field = [f"{'h' if m < 0 else 'g'}_{n}_{abs(m)}" for n, m in indices(degree).T]
    every = [
        f"{kind}{'s' if m < 0 else 'c'}_{n}_{abs(m)}"
        for kind in "ts"
        for n, m in indices(flow_degree).T
    ]
    of_flow = [name for name, is_kept in zip(every, flows, strict=True) if is_kept]
    own = {
        "field": of_field,
        "change": of_field,
        "disturbance": of_field[: _DISTURBED_DEGREE * (_DISTURBED_DEGREE + 2)],
        "flow": of_flow,
        "waves": of_flow,
        "wave_rate": of_flow,
        "subgrid": of_field,
        "subgrid_rate": of_field,
    }
    return {
        part: [name if part in ("field", "flow") else f"{part}_{name}" for name in names]
        for part, names in own.items()
    }


def _observation(
    parts: dict[str, slice],
    degree: int,
    flow_degree: int,
    flows: Mask,
    observed_degree: int,
    sites: Array,
    change_sites: Array,
    flow_sites: Array,
) -> Array:
    def rows(**seen: Array) -> Array:
        found = np.zeros((*next(iter(seen.values())).shape[:-1], parts["subgrid_rate"].stop))
        for part, operator in seen.items():
            found[..., parts[part]] = operator[..., : parts[part].stop - parts[part].start]
        return found.reshape(-1, found.shape[-1])

    at_sites = field_operator(degree, sites)
    matrix = np.vstack(
        [
            rows(field=np.eye(observed_degree * (observed_degree + 2), degree * (degree + 2))),
            rows(field=at_sites, change=at_sites * sites[:, 3, None, None], disturbance=at_sites),
            rows(change=field_operator(degree, change_sites)),
            rows(flow=flow_operator(flow_degree, *flow_sites.T[:2])[..., flows]),
        ]
    )
    require(len(matrix), "nothing is observed; give sites, change_sites or observed_degree")
    return matrix
