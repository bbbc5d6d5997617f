"""One filter's members on real Dask workers, against the same filter on one core."""

import os
import signal

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster
from globe import analysed, floats, ocean, restarts, stored
from support import LOOPBACK, fit_files, run_here, storing_program, succeed, write_toml

from implicitda.filters import LETKF, SIR, EnKF, Implicit, ImplicitEnsemble, ImplicitMixture, Stream
from implicitda.flows import on_workers, run_study
from implicitda.models import Model, geomagnetic, lorenz96
from implicitda.pipeline import assimilate, fit, open_results
from implicitda.pipeline.twins.truth import simulate_twin


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def pendulum(**changes):
    given = {
        "step": lambda x, t: [x[0] + 0.1 * x[1], x[1] - 0.1 * np.sin(x[0] + t)],
        "noise_factor": [[0.01, 0.02], [0.1, 0.03]],
        "observation": [[1.0, 0.0]],
        "observation_covariance": 0.1,
        "initial_mean": [1.0, 0.0],
        "initial_covariance": 0.1,
        "batched": False,
    }
    return Model(**given | changes)


CASES = {
    "one by one": (pendulum, EnKF(particles=5)),
    "batched": (lambda: lorenz96(size=8, noise=0.1), ImplicitEnsemble(particles=6, radius=3)),
    "matrix products": (geomagnetic, EnKF(particles=50)),
    "own draws": (
        lambda: pendulum(step=lambda x, t, rng: x + rng.normal(size=2)),
        SIR(particles=6),
    ),
    "noise by state": (
        lambda: pendulum(noise_factor=lambda x, t: [[0.1 * x[0]], [0.1]]),
        LETKF(particles=5),
    ),
    "parameters": (
        lambda: lorenz96(size=8, noise=0.1, parameters={"forcing": {"mean": 8, "std": 1}}),
        EnKF(particles=12),
    ),
    "parameters, one by one": (
        lambda: pendulum(
            step=lambda x, t, parameters: parameters["a"] * x,
            parameters={"a": {"mean": 0.9, "std": 0.1, "lower": 0}},
        ),
        ImplicitEnsemble(particles=6),
    ),
    "differences": (pendulum, ImplicitMixture(particles=1, inflation=1.0)),
    "weights": (pendulum, Implicit(particles=2)),
}


@pytest.mark.filterwarnings("ignore:the weights collapsed")
@pytest.mark.parametrize("case", CASES)
def test_spread_members_give_the_same_bits(client, case):
    build, filter = CASES[case]
    model = build()
    data = simulate_twin(model, 0, 0, 4, 2).data
    with on_workers(model, client=client) as spread:
        found = assimilate(spread, filter, data, gap=2)
    xr.testing.assert_identical(found, assimilate(model, filter, data, gap=2))


def test_each_member_takes_its_whole_window_in_one_task_on_a_worker(client):
    def step(x, t):
        from distributed.worker import thread_state

        task = hash(getattr(thread_state, "key", "")) % 2**40
        return [os.getpid(), task, x[2] + (task == x[1])]

    model = Model(
        step=step,
        batched=False,
        initial_mean=[0, 0, 0],
        observation=[1, 0, 0],
        observation_covariance=1,
    )
    with on_workers(model, client=client) as spread:
        members = Stream(spread, EnKF(particles=8)).forecast(5).belief.centres
    assert set(members[:, 0]) <= set(client.run(os.getpid).values())
    assert len(set(members[:, 1])) == 8
    assert (members[:, 2] == 4).all()


def test_member_that_kills_its_workers_is_lost_alone():
    coordinator = os.getpid()

    def step(x, t):
        if x[0] == 9 and os.getpid() != coordinator:
            os.kill(os.getpid(), signal.SIGKILL)
        return x + 0.0

    model = Model(
        step=step, batched=False, initial_samples=[1, 2, 9], observation=1, observation_covariance=1
    )
    cluster = {"workers": 1, "retries": 1, "dashboard": "127.0.0.1:0"}
    with on_workers(model, cluster=cluster) as spread, pytest.warns(match="worker died 2 times"):
        estimate = Stream(spread, LETKF(particles=3)).forecast()
    assert (estimate.lost, set(estimate.belief.centres[:, 0])) == (1, {1, 2})


def test_error_in_the_model_is_raised_as_on_one_core(client):
    model = pendulum(step=lambda x, t: x * {0: 1}[t])
    with on_workers(model, client=client) as spread, pytest.raises(KeyError):
        assimilate(spread, EnKF(particles=3), [1.0, 2.0])


@pytest.mark.filterwarnings("ignore")
def test_fit_is_the_same_with_its_members_spread(client, tmp_path):
    def build(start=0.0):
        return Model(
            step=lambda x, t: x + 0.0,
            initial_mean=[start],
            initial_covariance=1,
            observation=1,
            observation_covariance=1,
        )

    arguments = EnKF(particles=2, analysis="square-root"), [2.0], {"start": {"start": 1.0}}
    with on_workers(build, client=client) as spread:
        xr.testing.assert_identical(
            fit(spread, *arguments, starts=1), fit(build, *arguments, starts=1)
        )

    config, data = fit_files(tmp_path)
    data.write_text("t,z\n1,3.5\n")
    config.write_text(config.read_text().replace('"kalman"', '"enkf", particles = 2'))
    flags = "--spread-members", "--no-prefect", "--no-report", "--cluster", client.scheduler.address
    before = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
    succeed("fit", config, data, "--out", tmp_path / "out", *flags)
    assert client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks) > before + 40
    run_here(config, tmp_path / "here", kind="fit", data=data)
    spread, here = ((tmp_path / each / "parameters.csv").read_text() for each in ("out", "here"))
    assert spread == here


def test_long_lived_workers_follow_an_edit(client, tmp_path):
    source = (
        "from implicitda.models import Model\ndef build():\n    return Model(step=lambda x, t: "
        "{} * x, initial_mean=[8.0], observation=1, observation_covariance=1)\n"
    )
    study = {"twins": 4, "twins_per_chunk": 1, "steps": 1, "filters": [{"name": "kalman"}]}
    file = write_toml(tmp_path / "study.toml", study | {"model": {"name": "lasting.model:build"}})
    (tmp_path / "lasting").mkdir()
    for factor in (0.5, 0.2):
        (tmp_path / "lasting/model.py").write_text(source.format(factor))
        run_study(file, tmp_path / str(factor), client=client, report=False)
        assert open_results(tmp_path / str(factor))["truth"].item() == 8 * factor


@pytest.mark.parametrize(
    "filter", [ImplicitEnsemble(particles=3), SIR(particles=3)], ids=["ensemble", "sir"]
)
def test_members_own_files_travel_with_them(client, tmp_path, filter):
    model, data = storing_program(tmp_path), [1.0, 2.5, 4.25]
    with on_workers(model, client=client) as spread:
        found = assimilate(spread, filter, data)
    xr.testing.assert_identical(found, assimilate(model, filter, data))


def test_tiles_on_workers_give_the_bits_of_one_process(client, tmp_path):
    files, options = restarts(tmp_path / "in", ocean()), {"radius": 3000, "learn": True}
    here = analysed(files, floats(), tmp_path / "here", options, tile=9)
    there = analysed(files, floats(), tmp_path / "there", options, {"client": client}, tile=9)
    xr.testing.assert_equal(here.load(), there.load())
    xr.testing.assert_identical(stored(tmp_path / "here"), stored(tmp_path / "there"))
