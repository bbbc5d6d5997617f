"""Whether chains have mixed: R-hat and effective sizes."""

import numpy as np

from implicitda.models.arrays import Array


def r_hat(draws: Array) -> float:
    """For `(chains, draws)`: rank-normalised, split and folded, as by Vehtari and others (2021)."""
    halves = _halves(draws)
    both = (_normal_scores(each) for each in (halves, np.abs(halves - np.median(halves))))
    with np.errstate(all="ignore"):
        ratios = [_variance(each) / each.var(axis=1, ddof=1).mean() for each in both]
    return float(np.sqrt(np.nan_to_num(ratios, nan=np.inf, posinf=np.inf).max()))


def effective_sizes(draws: Array) -> tuple[float, float]:
    """In the bulk, and at the worse of the 5% and 95% quantiles."""
    tails = (_halves(draws <= each) for each in np.quantile(draws, [0.05, 0.95]))
    return _effective(_normal_scores(_halves(draws))), min(map(_effective, tails))


def _halves(draws: np.ndarray) -> Array:
    half = draws.shape[1] // 2
    return np.vstack([draws[:, :half], draws[:, -half:]]).astype(float)


def _normal_scores(draws: Array) -> Array:
    # scipy.stats is slow to import, and only a summary needs it.
    from scipy.stats import norm, rankdata

    return np.asarray(
        norm.ppf((rankdata(draws, axis=None) - 3 / 8) / (draws.size + 1 / 4))
    ).reshape(draws.shape)


def _variance(draws: Array) -> float:
    return float(draws.var(axis=1).mean() + draws.mean(axis=1).var(ddof=1))


def _effective(draws: Array) -> float:
    """Autocorrelations are summed in pairs, while those stay positive and fall."""
    length = draws.shape[1]
    if not np.ptp(draws):
        return 1.0
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)[:, :length].mean(axis=0) / length
    correlations = 1 - (covariances[0] * length / (length - 1) - covariances) / _variance(draws)
    correlations[0] = 1.0
    pairs = correlations[: length // 2 * 2].reshape(-1, 2).sum(axis=1)
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0.0).sum() - 1
    return float(draws.size / max(time, 1 / np.log10(draws.size)))
