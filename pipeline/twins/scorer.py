"""The errors and diagnostics of one run, gathered as its estimates arrive."""

from collections.abc import Mapping

import numpy as np

from implicitda.filters.belief import Estimate
from implicitda.models.arrays import Array
from implicitda.models.model import Model
from implicitda.pipeline.consistency import episodes
from implicitda.pipeline.store.layout import Record, Status
from implicitda.pipeline.twins.marginals import marginal_scores
from implicitda.pipeline.twins.study import Protocol
from implicitda.pipeline.twins.truth import observation_steps
from implicitda.pipeline.twins.variables import LEARNT, PARAMETERS

DECILES = 10
# Calibration sorts every particle, so it samples about this many values of a field in each run.
_CALIBRATION_VALUES = 64


class Scorer:
    """It keeps only a few numbers for each time and field, whatever the size of the state."""

    def __init__(
        self, model: Model, gap: int, protocol: Protocol, rng: np.random.Generator
    ) -> None:
        self._protocol, self._rng, self._row = protocol, rng, 0
        self._steps = steps = np.array(observation_steps(protocol.steps, gap))
        self._names = list(model.field_slices)
        self._starts = np.array([part.start for part in model.field_slices.values()])
        self._sizes = np.array([field.size for field in model.fields])
        # The error's, the spread's and the truth's squares, and both middle variables.
        self._squares, self._tracks = np.split(
            np.full((5, len(steps), len(self._names)), np.nan), [3]
        )
        self._last: Array = np.full((3, model.size), np.nan)
        self._sample_sizes, self._iterations = np.full((2, len(steps)), np.nan)
        self._statistics, self._degrees, self._inflations = np.full((3, len(steps)), np.nan)
        self._learnt: Mapping[str, Array] = {}
        self._lost = self._restarts = self._rejected = 0
        self._scored = np.flatnonzero((steps % gap == 0) & (steps > protocol.burn_in))

        times = max(1, _CALIBRATION_VALUES // int(self._sizes.max()))
        self._sampled_rows = set(self._scored[::-1][:: max(1, len(self._scored) // times)][:times])
        strides = -(-self._sizes // _CALIBRATION_VALUES)
        self._sampled = np.hstack(
            list(map(np.arange, self._starts, self._starts + self._sizes, strides))
        )
        self._sampled_field = np.searchsorted(self._starts, self._sampled, side="right") - 1
        self._crps = np.zeros(len(self._names))
        self._ranks = np.zeros((len(self._names), DECILES), dtype=np.int32)

    def add(self, truth: Array, estimate: Estimate) -> None:
        belief, row, middles = estimate.belief, self._row, self._starts + self._sizes // 2
        self._row += 1
        with np.errstate(all="ignore"):
            squares = np.square([belief.mean - truth, belief.std, truth])
            self._squares[:, row] = np.add.reduceat(squares, self._starts, axis=1)
        self._tracks[:, row] = truth[middles], belief.mean[middles]
        if self._row == len(self._steps):
            self._last = np.array([truth, belief.mean, belief.std])
        self._sample_sizes[row], self._iterations[row] = belief.effective_size, estimate.iterations
        innovation = estimate.innovation
        assert innovation is not None
        assert estimate.rejected is not None
        self._statistics[row], self._degrees[row] = innovation.statistic, innovation.degrees
        self._inflations[row], self._learnt = estimate.inflation, estimate.learnt
        self._lost += estimate.lost
        self._restarts += estimate.restarted
        self._rejected += int(estimate.rejected.sum())
        if row in self._sampled_rows:
            with np.errstate(all="ignore"):
                crps, quantiles = marginal_scores(belief, self._sampled, truth, self._rng)
                deciles = np.clip((quantiles * DECILES).astype(int), 0, DECILES - 1)
            np.add.at(self._crps, self._sampled_field, crps)
            np.add.at(self._ranks, (self._sampled_field, deciles), 1)

    def record(self, keep_states: bool) -> Record:
        scored = self._scored
        with np.errstate(all="ignore"):
            misses, spreads, sizes = np.sqrt(self._squares / self._sizes)
            # A field that is exactly zero has no relative error; its absolute error stands in.
            scales = np.where(sizes > 0, sizes, 1.0)
            errors = misses / scales
            record = {
                "status": Status.DONE,
                "lost": self._lost,
                "inconsistent": bool(episodes(self._statistics[scored], self._degrees[scored])),
                "innovation_statistic": self._statistics[scored].sum() / len(scored),
                "innovation_history": self._by_step(self._statistics),
                "inflation_used": self._inflations[scored].sum() / len(scored),
                "restart_count": self._restarts,
                "rejected_values": self._rejected,
                "error": errors[-1],
                "rmse": misses[scored].sum(axis=0) / len(scored),
                "spread": spreads[scored].sum(axis=0) / len(scored),
                "crps": self._crps / self._ranks.sum(axis=1),
                "rank_histogram": self._ranks,
                "ess": self._sample_sizes[scored].sum() / len(scored),
                "iterations": self._iterations[scored].sum() / len(scored),
                "error_history": self._by_step(errors),
                "spread_history": self._by_step(spreads / scales),
                "ess_history": self._by_step(self._sample_sizes),
                "iterations_history": self._by_step(self._iterations),
            }
            # Earlier errors are measured by the truth's largest size: it may pass through zero.
            worst = np.maximum(errors[-1], misses.max(axis=0) / scales.max(axis=0))
        if not worst.max() <= self._protocol.divergence:
            cause = f"relative error {worst.max():.3g} in {self._names[worst.argmax()]}"
            record |= {"status": Status.DIVERGED, "cause": cause}
        for name, values in self._learnt.items():
            if name in PARAMETERS or (name == "bias" and keep_states):
                record[name] = values
            elif name in LEARNT and name != "bias":
                record[name] = values.mean()
            elif name == "radius":
                record["learnt_radius"] = values
        if keep_states:
            record |= zip(("truth", "estimate", "estimate_std"), self._last, strict=True)
            tracks = map(self._by_step, self._tracks)
            record |= zip(("truth_track", "estimate_track"), tracks, strict=True)
        return record

    def _by_step(self, values: Array) -> Array:
        """`(times, ...) -> (..., steps)`, with NaN between observations."""
        spread_out = np.full((*values.shape[1:], self._protocol.steps), np.nan)
        spread_out[..., self._steps - 1] = values.T
        return spread_out
