import numpy as np
import pytest

from implicitda.pipeline.batches.planning import plan_batches
from implicitda.pipeline.config.source import read_config
from implicitda.pipeline.twins.design import design_study
from implicitda.pipeline.twins.study import load_study


@pytest.mark.parametrize("workers", [2, 100])
def test_plan_has_each_run_once_one_writer_a_chunk_and_the_longest_first(workers):
    design = design_study(load_study(read_config("paper")), None)
    status = np.random.default_rng(0).integers(0, 4, (len(design.jobs), 100)).astype(np.int8)
    batches = plan_batches(design, status, workers)
    chunks = [chunk for batch in batches for chunk in batch.chunks]
    planned = np.zeros(status.shape, dtype=int)
    for chunk in chunks:
        planned[chunk.job.row, chunk.twins] += 1
        assert {twin // 25 for twin in chunk.twins} == {chunk.block}
    assert (planned == np.isin(status, [0, 3])).all()
    assert len({(chunk.job.row, chunk.block) for chunk in chunks}) == len(chunks)
    costs = [batch.seconds for batch in batches]
    assert costs == sorted(costs, reverse=True)
    assert workers < len(batches) < 500
