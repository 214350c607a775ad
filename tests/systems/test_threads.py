"""Threads that share a system get the numbers of one thread."""

import copy
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from .. import large
from .. import reference as ref

TASKS = [
    lambda system: np.linalg.svdvals(system.gramian("cf"))[:6],
    lambda system: np.poly(system.reduce_os(6).A),
    lambda system: system.error_bound(system.reduce_os(3)),
    lambda system: system.reduce_os(tol=0.9 * system.h2_norm()).nstates,
]


def together(system):
    start = threading.Barrier(len(TASKS))

    def run(task):
        start.wait()
        return task(system)

    with ThreadPoolExecutor(len(TASKS)) as pool:
        return list(pool.map(run, TASKS))


@pytest.mark.parametrize("k", [8, 55], ids=["dense", "lowrank"])
def test_threads_get_the_numbers_of_one(k):
    def build():
        return ref.rebuilt(large.heat(k), E=sp.diags_array(np.linspace(1, 2, k * k)))

    alone = build()
    for task, result in zip(TASKS, together(build()), strict=True):
        expected = task(alone)
        assert_allclose(result, expected, rtol=1e-4)


def test_a_system_that_threads_have_used_is_copied_and_pickled():
    system = large.convection(5, mass=True)
    together(system)
    for twin in (copy.copy(system), copy.deepcopy(system), pickle.loads(pickle.dumps(system))):
        assert twin.h2_norm() == pytest.approx(system.h2_norm())


@pytest.mark.parametrize("noises", [0, 1])
def test_threads_leave_the_warning_filters_alone(noises):
    """The filters belong to the whole process, and each solve sets some for Slycot."""

    def work(seed):
        system = ref.random_system(seed, 6, noises=noises)
        return system.error_bound(system.reduce_bt(3))

    work(0)  # imports may add filters
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(16)))
    assert warnings.filters == before
