"""Each domain's posterior in the span of the members.

A state is `mean + A w`, where A holds the members' anomalies over `√(N - 1)`, and w is N(0, λ I)
before the data. With the tapered, whitened residuals `d + J w`, the posterior is a Gaussian whose
precision is `I/λ + JᵀJ`.
"""

from dataclasses import dataclass

import numpy as np

from implicitda.filters.local.domains import Nearby
from implicitda.models.arrays import Array

# A Gram matrix squares the condition number; past this the singular values are found directly.
_GRAM_LIMIT = 1e9
# For each member. With more, it pays to form T.
_MANY_ROWS = 3


@dataclass(frozen=True, eq=False)
class Weights:
    """For each domain, w has the mean `centre` and the symmetric root T of its covariance.

    T is `scale` times `along` in the orthonormal `axes` `(domains, q, N)`, and `scale` across them.
    """

    centre: Array
    scale: Array
    axes: Array
    along: Array

    def spread(self, anomalies: Array) -> Array:
        """`(domains, any, N) @ T`."""
        return _stretched(anomalies, self.axes, self.along, self.scale)

    def unspread(self, anomalies: Array) -> Array:
        return _stretched(anomalies, self.axes, 1 / self.along, 1 / self.scale)

    def members(self, anomalies: Array, origin: Array | float = 0.0) -> Array:
        """The posterior's members, less the state at w = `origin`, from the prior's anomalies."""
        shift = (self.centre - origin)[..., None] / np.sqrt(anomalies.shape[-1] - 1)
        if anomalies.shape[1] > _MANY_ROWS * (count := anomalies.shape[2]):
            return np.asarray(anomalies @ (self.spread(np.eye(count)) + shift))
        members = self.spread(anomalies)
        members += anomalies @ shift
        return members


def _stretched(rows: Array, axes: Array, along: Array, scale: Array) -> Array:
    result: Array = (rows @ axes.mT * (along - 1)[:, None]) @ axes
    result += rows
    result *= scale[:, None, None]
    return result


@dataclass(frozen=True, eq=False)
class Problem:
    """`JᵀJ` has the eigenvalues `gains` along `axes`, and d the components `misfits`."""

    gains: Array
    axes: Array
    misfits: Array

    @classmethod
    def of(
        cls, residuals: "Residuals", nearby: Nearby | None, ran: Weights | None = None
    ) -> "Problem":
        """If the members were made by the weights `ran`, their response is taken back to w."""
        response, misfit = residuals.response[None], residuals.misfit[None]
        if nearby is not None and residuals.sums is not None:
            return cls._of_sums(residuals.sums, response.shape[2], nearby, ran)
        if nearby is not None:
            response = response[0].take(nearby.rows, axis=0)
            response *= nearby.weights[..., None]
            misfit = misfit[0].take(nearby.rows) * nearby.weights
        if ran is not None:
            response = ran.unspread(response)
            misfit = misfit - (response @ ran.centre[..., None])[..., 0]
        return cls.decomposed(response, misfit)

    @classmethod
    def decomposed(cls, response: Array, misfit: Array) -> "Problem":
        """In the smaller of the response's two spaces."""
        is_wide = response.shape[1] < response.shape[2]
        gram = response @ response.mT if is_wide else response.mT @ response
        if np.einsum("dii->d", gram).max() > _GRAM_LIMIT:
            left, values, axes = np.linalg.svd(response, full_matrices=False)
            return cls(values**2, axes, (misfit[:, None] @ left)[:, 0])
        if not is_wide:
            return cls._of_gram(gram, misfit[:, None] @ response)
        gains, vectors, inverses = _spectrum(gram)
        axes, misfits = inverses[..., None] * (vectors.mT @ response), misfit[:, None] @ vectors
        return cls(gains, axes, misfits[:, 0] * (gains > 0))

    @classmethod
    def _of_gram(cls, gram: Array, pulls: Array) -> "Problem":
        gains, vectors, inverses = _spectrum(gram)
        return cls(gains, vectors.mT, (pulls @ vectors)[:, 0] * inverses)

    @classmethod
    def _of_sums(cls, sums: Array, size: int, nearby: Nearby, ran: Weights | None) -> "Problem":
        from scipy.sparse import csr_array

        count, most = nearby.rows.shape
        entries = nearby.weights.ravel() ** 2, nearby.rows.flatten(), most * np.arange(count + 1)
        tapers, places = (
            csr_array(entries, shape=(count, len(sums))),
            np.zeros((size + 1,) * 2, int),
        )
        tapers.eliminate_zeros()
        places[np.triu_indices(size + 1)] = np.arange(sums.shape[1])
        both = (tapers @ sums).take(np.maximum(places, places.T), axis=1)
        gram, pulls = both[:, :size, :size], both[:, size:, :size]
        if ran is not None:
            gram = ran.unspread(ran.unspread(gram).mT)
            pulls = ran.unspread(pulls) - ran.centre[:, None] @ gram
        return cls._of_gram(gram, pulls)

    @property
    def degrees(self) -> Array:
        """How many directions the data decide, in each domain."""
        return np.asarray((self.gains / (1 + self.gains)).sum(axis=1))

    def solved(self, inflation: Array) -> Weights:
        shares = 1 / (1 + inflation[:, None] * self.gains)
        pulls = -inflation[:, None] * shares * np.sqrt(self.gains) * self.misfits
        return Weights(
            (pulls[:, None] @ self.axes)[:, 0], np.sqrt(inflation), self.axes, np.sqrt(shares)
        )

    def square(self, step: Array, inflation: Array) -> Array:
        """Of a step in w, in deviations of the posterior."""
        along = (self.axes @ step[..., None])[..., 0]
        return np.asarray(np.vecdot(step, step) / inflation + np.vecdot(self.gains, along**2))


def _spectrum(gram: Array) -> tuple[Array, Array, Array]:
    """The eigenvalues, the vectors, and the values' inverse roots; zero where they are rounding."""
    gains, vectors = np.linalg.eigh(gram)
    is_seen = gains > 1e-14 * gains[:, -1:] + 1e-100
    return gains * is_seen, vectors, is_seen / np.sqrt(np.where(is_seen, gains, 1.0))


@dataclass(frozen=True, eq=False)
class Residuals:
    """The members' whitened residuals: their mean `(k,)`, and anomalies `(k, N)` over √(N - 1).

    Both are zero for a value that is missing. Where a row stands for a pool of values, `sums` has
    the upper triangle of the Gram matrix of their anomalies and means, side by side.
    """

    misfit: Array
    response: Array
    sums: Array | None = None

    @classmethod
    def of(cls, residuals: Array, present: np.ndarray) -> "Residuals":
        """From `(N, present)`."""
        found = cls(np.zeros(len(present)), np.zeros((len(present), len(residuals))))
        rows = slice(None) if present.all() else present
        found.misfit[rows] = residuals.mean(axis=0)
        found.response[rows] = residuals.T
        found.response[:] -= found.misfit[:, None]
        found.response[:] /= np.sqrt(len(residuals) - 1)
        return found
