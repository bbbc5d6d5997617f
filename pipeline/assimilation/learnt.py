"""What was learnt, in words: the parameters, the errors' size, the noise and the bias."""

from collections.abc import Iterator, Sequence
from itertools import combinations

import numpy as np
import xarray as xr

from implicitda.filters.belief import Belief
from implicitda.models.errors import printable
from implicitda.models.model import Model
from implicitda.models.parts import parameters_of
from implicitda.pipeline.assimilation.diagnosis import (
    AmbiguityWarning,
    InconsistencyWarning,
    listed,
)
from implicitda.pipeline.report.outcome import with_error

# In standard deviations.
_CLEAR = 3.0
# A size that is known no better than to this share is vague. With no data it would be 0.5.
_VAGUE, _UNKNOWN = 0.2, 0.38
_CONFOUNDED, _TRADING_OFF = 0.95, -0.4
_HARDLY_NARROWED = 0.9
_LASTING = 0.3


def summed_up(last: xr.Dataset, model: Model, components: Sequence[str]) -> list[str]:
    """From the result's `last` time. ± is a standard deviation."""
    return [
        *_of_parameters(last, model),
        *of_errors(last, components),
        *_of_noise(last),
        *_of_bias(last, model),
        *of_radius(last),
    ]


def of_radius(last: xr.Dataset) -> Iterator[str]:
    if "radius" in last:
        yield f"The radius that suits the ensemble is {last['radius'].item():.3g}."


def _of_parameters(last: xr.Dataset, model: Model) -> Iterator[str]:
    if prior := parameters_of(model):
        means, stds = last["parameter_mean"].values, last["parameter_std"].values
        for name, mean, std, before in zip(prior.names, means, stds, prior.std, strict=True):
            doubt = "; the data have hardly narrowed it" * bool(std > _HARDLY_NARROWED * before)
            yield f"{printable(name)} is {with_error(mean, std)}{doubt}."


def of_errors(last: xr.Dataset, names: Sequence[str]) -> Iterator[str]:
    if "observation_error_scale" not in last:
        return
    scales, stds = (
        last["observation_error_scale"].values,
        last["observation_error_scale_std"].values,
    )
    middle = np.argsort(scales)[(len(scales) - 1) // 2]
    distances = np.abs(np.log(scales / scales[middle]))
    [apart] = (distances > np.maximum(_CLEAR * stds / scales, 0.1)).nonzero()
    others = (
        f"{names[i]} {with_error(scales[i], stds[i])}" for i in apart[np.argsort(-distances[apart])]
    )
    yield (
        f"The observation errors are {with_error(scales[middle], stds[middle])} times as large as "
        "stated" + f"; but for {listed(others)}" * bool(apart.size) + "."
    )
    if stds[middle] > _VAGUE * scales[middle]:
        yield "The data say little about that: the errors are small beside the forecast's spread."


def _of_noise(last: xr.Dataset) -> Iterator[str]:
    if "noise_scale" in last:
        size = with_error(last["noise_scale"].item(), last["noise_scale_std"].item())
        yield f"The model's noise is {size} times as large as stated."
    elif "added_noise" in last:
        fields = last[["added_noise", "added_noise_std"]].groupby("field").mean()
        sizes = [
            f"{with_error(size, std)} in {printable(name)}"
            for name, size, std in zip(
                fields["field"].values, *(e.values for e in fields.values()), strict=True
            )
            if size > 2 * std
        ]
        found = f"A step needs noise with a deviation of {listed(sizes)}."
        yield found if sizes else "The model states no noise, and the data clearly call for none."


def _of_bias(last: xr.Dataset, model: Model) -> Iterator[str]:
    if "bias" not in last:
        return
    from scipy.special import ndtri

    found = False
    for name, part in model.field_slices.items():
        bias, std = last["bias"].values[part], last["bias_std"].values[part]
        is_clear = np.abs(bias) > _CLEAR * std
        if (np.abs(bias) > -ndtri(0.001 / len(bias)) * std).any() or is_clear.mean() > 0.1:
            found, usual = True, np.median(std[std > 0]) if std.any() else 0.0
            sizes = with_error(bias[0], usual)
            if len(bias) > 1:
                sizes = (
                    f"{bias.mean():.2g} on average, from {bias.min():.2g} to {bias.max():.2g}, "
                    f"each ± {usual:.2g}; it is clear in {is_clear.sum():,} of {len(bias):,}"
                )
            yield f"A step of {printable(name)} needs a bias of {sizes}."
    yield (
        "A constant offset of the observations can look the same as that."
        if found
        else "No bias of the model stands out from its uncertainty."
    )


def lasting_errors(result: xr.Dataset) -> Iterator[Warning]:
    """Errors that are learnt can grow until they hide a wrong model, but not its persistence."""
    if "observation_error_scale" not in result:
        return
    used = result["innovation"].where(~result["rejected"]).to_numpy()
    used = used[np.isfinite(used).any(axis=1)]
    later = used[len(used) // 2 :]
    products = later[1:] * later[:-1]
    if pairs := np.isfinite(products).any(axis=1).sum():
        correlation = np.nanmean(products) / np.nanmean(later**2)
        if correlation > max(_LASTING, 4 / np.sqrt(pairs)):
            yield InconsistencyWarning(
                f"in the second half, each innovation has a correlation of {correlation:.2g} with "
                "the next. So the learnt observation errors also hold an error of the model, and "
                "the spread is too small. Give the model noise and an uncertain prior, and set "
                "learn = true"
            )


def ambiguities(last: xr.Dataset, model: Model, inner: Belief) -> Iterator[Warning]:
    """`inner` is the filter's last belief, which has the parameters and the bias too."""
    if "error_noise_correlation" in last:
        noise = "noise_scale" if "noise_scale" in last else "added_noise"
        doubts = ((last[f"{e}_std"] / last[e]).max() for e in ("observation_error_scale", noise))
        if last["error_noise_correlation"] < _TRADING_OFF and any(e > _UNKNOWN for e in doubts):
            yield AmbiguityWarning(
                "the data cannot tell the observation errors from the model's noise: more of one "
                "and less of the other fits as well, and would give another estimate and spread. "
                "If you know either, learn only the other"
            )
    if not (prior := parameters_of(model)):
        return
    rows = inner.factor()[:, model.size :]
    columns = dict(zip(map(printable, prior.names), rows.T, strict=False))
    for name, part in model.field_slices.items() if "bias" in last else ():
        columns[f"the bias of {printable(name)}"] = rows[:, len(prior.names) :][:, part].mean(
            axis=1
        )
    pairs = [
        f"{one} from {other}"
        for (one, a), (other, b) in combinations(columns.items(), 2)
        if abs(a @ b) > _CONFOUNDED * np.linalg.norm(a) * np.linalg.norm(b)
    ]
    if pairs:
        yield AmbiguityWarning(
            f"the data can hardly tell {listed(pairs)}: they fix only a combination, and the rest "
            "comes from the priors. Fix one of each pair, or observe more"
        )
