"""The two-scale Lorenz-96 of Wilks (2005), and its truncation to the slow variables.

    x_k' = x_{k-1} (x_{k+1} - x_{k-2}) - x_k + F - (h c / b) Σ y_j,    over the y of sector k
    y_j' = c b y_{j+1} (y_{j-1} - y_{j+2}) - c y_j + (h c / b) x_k

The truncated model has a polynomial in x_k in the place of that sum, and so is a wrong model.
"""

from dataclasses import dataclass
from math import ceil

import numpy as np

from implicitda.models.arrays import Array, as_vector
from implicitda.models.builtin.lorenz import advection
from implicitda.models.builtin.runge_kutta import rk4_step
from implicitda.models.errors import require
from implicitda.models.model import Model

_MOST_VARIABLES = 100_000
# In the fast variables' own time, 1 / c. Longer steps are unstable.
_LONGEST_FAST_STEP = 0.05


@dataclass(frozen=True, eq=False)
class _Equations:
    slow: int
    forcing: float
    coupling: float
    amplitude_ratio: float
    time_ratio: float
    closure: Array
    time_step: float

    def whole(self, states: Array, time: float) -> Array:
        count = ceil(self.time_step * self.time_ratio / _LONGEST_FAST_STEP - 1e-9)
        for _ in range(count):
            states = rk4_step(self._both_rates, states, self.time_step / count)
        return states

    def truncated(self, states: Array, time: float) -> Array:
        return rk4_step(self._slow_rate, states, self.time_step)

    def _slow_rate(self, x: Array) -> Array:
        return np.asarray(advection(x) - x + self.forcing - np.polyval(self.closure[::-1], x))

    def _both_rates(self, states: Array) -> Array:
        x, y = states[:, : self.slow], states[:, self.slow :]
        strength = self.coupling * self.time_ratio / self.amplitude_ratio
        slow = advection(x) - x + self.forcing - strength * y.reshape(*x.shape, -1).sum(axis=2)
        fast = self.time_ratio * (self.amplitude_ratio * advection(y[:, ::-1])[:, ::-1] - y)
        return np.hstack([slow, fast + strength * x.repeat(y.shape[1] // self.slow, axis=1)])


def lorenz96_two_scale(
    *,
    truncated: bool = False,
    slow: int = 8,
    fast: int = 32,
    forcing: float = 20.0,
    coupling: float = 1.0,
    amplitude_ratio: float = 10.0,
    time_ratio: float = 10.0,
    closure: list[float] | None = None,
    time_step: float = 0.05,
    observation_variance: float = 0.1,
    initial_variance: float = 0.01,
) -> Model:
    """A ring of `slow` variables x, each of which drives `fast` variables y. All x are observed.

    `forcing`, `coupling`, `amplitude_ratio` and `time_ratio` are Wilks's F, h, b and c. If it is
    `truncated` there is no y, and a polynomial with the coefficients `closure` stands in for it: by
    default `0.74 + 0.82 x`, a fit to the default constants. The whole model divides each
    `time_step` as y needs. The errors have `observation_variance`, and the prior
    `initial_variance`.
    """
    require(slow >= 4 and fast >= 1, "slow must be at least 4, and fast at least 1")
    require(slow * fast <= _MOST_VARIABLES, f"slow times fast must be at most {_MOST_VARIABLES:,}")
    require(
        min(time_step, amplitude_ratio, time_ratio) > 0 and time_step * time_ratio <= 1000,
        "time_step, amplitude_ratio and time_ratio must be positive, and a step not too long",
    )
    polynomial = as_vector("closure", [0.74, 0.82] if closure is None else closure)
    equations = _Equations(
        slow, forcing, coupling, amplitude_ratio, time_ratio, polynomial, time_step
    )
    sizes = {"x": slow} if truncated else {"x": slow, "y": slow * fast}
    return Model(
        step=equations.truncated if truncated else equations.whole,
        batched=True,
        time_step=time_step,
        initial_mean=np.eye(1, sum(sizes.values()))[0],
        initial_covariance=initial_variance,
        observation_indices=range(slow),
        observation_covariance=observation_variance,
        fields=sizes,
        positions=np.hstack([np.arange(each) * slow / each for each in sizes.values()]),
        period=slow,
    )
