"""What must not change with the basis, the units or the storage, and the bound's guarantee."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx

from . import precise
from . import reference as ref

seeds = st.integers(0, 10**6)
systems = st.builds(
    ref.random_system,
    seeds,
    st.integers(3, 6),
    noises=st.integers(0, 2),
    coupling=st.sampled_from([0.01, 0.5, 0.95]),
    mass=st.booleans(),
    noisy_rows=st.sampled_from([None, 1]),
)
quick = settings(max_examples=15)


def units(seed, n, decades):
    return np.diag(10 ** np.random.default_rng(seed).uniform(-decades, decades, n))


def output_results(system):
    bound = system.error_bound(system.reduce_bt(2))
    return [*system.hankel_singular_values(), system.h2_norm(), bound]


def state_results(system):
    return [*system.gramian_eigenvalues(), system.error_bound(system.reduce_os(2), of="state")]


@quick
@given(systems, seeds)
def test_orthogonal_change_of_basis(system, seed):
    turned = ref.transformed(system, ref.orthogonal(seed, system.nstates))
    for results in (output_results, state_results):
        assert_allclose(results(turned), results(system), rtol=1e-7)


@quick
@given(systems, seeds)
def test_units_of_states(system, seed):
    scaled = ref.transformed(system, units(seed, system.nstates, 8))
    assert_allclose(output_results(scaled), output_results(system), rtol=1e-7)
    assert scaled.spectral_abscissa() == approx(system.spectral_abscissa(), rel=1e-8)
    assert scaled.minimal_stable_realization().nstates == system.nstates


@quick
@given(systems, st.integers(-12, 12))
def test_units_of_time(system, decades):
    root = 10 ** (decades / 2)
    faster = ref.rebuilt(
        system, A=root**2 * system.A, B=root * system.B, N=root * np.array(system.N)
    )
    assert_allclose(state_results(faster), state_results(system), rtol=1e-7)
    assert faster.spectral_abscissa() / root**2 == approx(system.spectral_abscissa(), rel=1e-8)
    assert ref.distance(faster.gramian(horizon=root**-2), system.gramian(horizon=1)) < 1e-10


@quick
@given(systems, st.sets(st.sampled_from("ABCEN"), min_size=1))
def test_storage(system, names):
    changes = {"N": [sp.coo_matrix(M) for M in system.N]} if "N" in names else {}
    for name in names - {"N"} - ({"E"} if system.E is None else set()):
        changes[name] = sp.csc_array(getattr(system, name))
    stored = ref.rebuilt(system, **changes)
    for results in (output_results, state_results):
        assert_allclose(results(stored), results(system), rtol=1e-8)
    assert stored.error_bound(system.reduce_os(2), of="state") == approx(state_results(system)[-1])


@pytest.mark.filterwarnings("ignore:The reduced model .* is unstable")
@given(
    systems,
    seeds,
    st.sampled_from(["reduce_os", "reduce_bt"]),
    st.integers(0, 2),
    st.sampled_from([None, None, 0.5]),
    st.booleans(),
)
def test_bound_is_never_too_small(system, seed, method, dropped, horizon, foreign):
    system = ref.transformed(system, units(seed, system.nstates, 1.5))
    rom = getattr(system, method)(system.nstates - dropped, horizon=horizon)
    truth = precise.error_factor(system, rom, horizon=horizon)
    bound = system.error_bound(ref.rebuilt(rom) if foreign else rom, horizon=horizon)
    assert truth <= bound <= truth * (1 + 1e-6) + 1e-9 * system.h2_norm()
