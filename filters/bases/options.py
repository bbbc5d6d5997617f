"""What each option means, for the `help()` of every filter that has it."""

from inspect import cleandoc
from textwrap import fill
from typing import TypeVar

from implicitda.filters.base import Filter
from implicitda.filters.tuning.part import PARTS

Kind = TypeVar("Kind", bound=type[Filter])

_MEANINGS = {
    "particles": 'How many particles, members or Gaussians; for the mixture also "auto".',
    "radius": 'The half-width of the taper, in km on a sphere, or "auto". None is global.',
    "vertical_radius": "The same between a grid's levels, in their units.",
    "kinds": "By kind of observation: its radius, vertical_radius, and the fields that it changes.",
    "inflation": 'A factor on the spread in each cycle, or "auto" to let it tune itself.',
    "lag": "Windows back that an observation corrects.",
    "window": "Observations that are assimilated at once.",
    "rank": 'Directions kept in each covariance, or "auto" to follow its spectrum.',
    "split": '"auto" splits into components only where that pays, or "always".',
    "analysis": '"perturbed" observations, or "square-root".',
    "diffuse": "Start with no knowledge of any variable, or of those that are named.",
    "rotate": 'Mix the members by a random rotation; "auto" slightly, if data reach everything.',
    "resample_below": "Resample when the effective size is below this share of the particles.",
    "jitter": "Move duplicates apart by this multiple of the usual kernel bandwidth.",
    "map": 'From normal draws to samples: "random" or "linear".',
    "map_tolerance": "On the random map's equation.",
    "minimiser": '"gauss-newton", or "lbfgs", which forms no Hessian.',
    "memory": "Vectors that L-BFGS keeps.",
    "tolerance": "The change in F at which the minimisation stops.",
    "max_iterations": "Of the minimisation.",
    "learn": 'True, or a list from "observation_error", "bias" and "noise": what to learn.',
    "edition": "1 is the self-tuning that folders and streams of earlier releases go on with.",
    "outlier_threshold": "Reject a value that is this many deviations from its forecast.",
}


def explained(kind: Kind) -> Kind:
    """Add the options, with their defaults, and an example to the class's docstring."""
    fields = kind.__pydantic_fields__
    parts = {
        key: f"{e.__name__}(...), or False; None goes by the above." for key, e in PARTS.items()
    }
    lines = [
        fill(f"{name}={field.default!r}: {meaning}", 92, subsequent_indent="    ")
        for name, meaning in (_MEANINGS | parts).items()
        if (field := fields.get(name))
    ]
    given = "particles=20" * ("particles" in fields)
    example = f"    assimilate(model, {kind.__name__}({given}), observations)"
    kind.__doc__ = "\n\n".join([cleandoc(kind.__doc__ or ""), example, "\n".join(lines)])
    return kind
