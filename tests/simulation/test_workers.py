"""One seed gives the same numbers on threads, processes and a Dask cluster."""

import _thread
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

import stochbilin as sb
from stochbilin._simulation.job import Job

from ..reference import random_system

PLANT, TIME = random_system(0, 5, covariance=True), np.linspace(0, 1, 21)


def numbers(plant=PLANT, samples=12_000, **options):
    ensemble = plant.simulate(TIME, 1, samples=samples, seed=5, **options)
    return np.concatenate([ensemble.mean, ensemble.std, ensemble.paths], axis=None).tobytes()


def broken(rng, step, shape):
    raise KeyError("no noise here")


@dataclass
class Fatal:
    """Wiener noise that kills the first worker process to draw from it for the 100th time."""

    marker: Path

    def __call__(self, rng, step, shape):
        if multiprocessing.parent_process() and rng.bit_generator.seed_seq.spawn_key[0] == 100:
            try:
                self.marker.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os.kill(os.getpid(), signal.SIGKILL)
        return np.sqrt(step) * rng.standard_normal(shape)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("plant", "samples"), [(PLANT, 20_000), (sb.models.stochastic_heat(20), 2600)]
)
def test_any_number_of_threads(plant, samples, monkeypatch):
    expected = numbers(plant, samples)
    with ThreadPoolExecutor(3) as pool:
        assert numbers(plant, samples, executor=pool) == expected
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert numbers(plant, samples) == expected


def test_processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert numbers(executor=pool) == numbers()
        with pytest.raises(sb.StochbilinError, match="no noise here"):
            numbers(executor=pool, noise=broken)


def test_model_goes_to_each_worker_once():
    jobs = []

    class Counting(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            jobs.extend(it for it in arguments if isinstance(it, Job))
            return super().submit(function, *arguments)

    with Counting(1) as pool:
        numbers(executor=pool)
    assert len(jobs) == 1


def test_cluster(client):
    assert numbers(executor=client) == numbers()
    assert numbers(executor=client.get_executor(pure=False)) == numbers()
    rom = PLANT.reduce_bt(2)
    here, there = (PLANT.simulate_error(rom, TIME, 1, seed=1, executor=it) for it in (None, client))
    assert np.array_equal(here.mean, there.mean)


def test_error_on_a_worker_is_ours(client):
    with pytest.raises(sb.StochbilinError, match="KeyError: 'no noise here'"):
        numbers(executor=client, noise=broken)
    with pytest.raises(ValueError, match="The result of noise must have shape"):
        numbers(executor=client, noise=lambda rng, step, shape: np.zeros(3))


def test_worker_killed_midway(client, tmp_path):
    assert numbers(executor=client, noise=Fatal(tmp_path / "killed")) == numbers()
    assert (tmp_path / "killed").exists()


def test_interrupt_stops_the_threads():
    before, interrupted = set(threading.enumerate()), threading.Lock()

    def interrupting(rng, step, shape):
        if interrupted.acquire(blocking=False):
            _thread.interrupt_main()
        return np.zeros(shape)

    with pytest.raises(KeyboardInterrupt):
        PLANT.simulate([0, 1], max_step=1e-6, samples=10**9, noise=interrupting)
    for thread in set(threading.enumerate()) - before:
        if thread.name.startswith("ThreadPoolExecutor"):
            thread.join(30)
            assert not thread.is_alive()


def test_sparse_mass_matrix_that_has_been_factored(client):
    plant = random_system(0, 5, mass=True, sparse=True)
    plant.reduce_os(2)
    assert numbers(plant, 100, executor=client) == numbers(plant, 100)
