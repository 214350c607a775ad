"""Systems that have a Gramian without being asymptotically stable."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx

import stochbilin as sb

from .. import reference as ref

ROTATION = [[0, 1], [-1, 0]]
UNREACHED = {  # A and N of a part that is not stable
    "integrator": ([[0]], [[0]]),
    "marginal noise": ([[-0.5]], [[1]]),
    "unstable": ([[1]], [[2]]),
    "oscillator": (ROTATION, np.zeros((2, 2))),
    "double integrator": ([[0, 1], [0, 0]], np.zeros((2, 2))),
    "rotating noise": (-np.eye(2) / 2, ROTATION),
    "two kinds": (np.diag([0, -0.5]), np.diag([0, 1])),
}
in_any_basis = pytest.mark.parametrize("U", [np.eye(2), *(ref.orthogonal(s, 2) for s in (1, 2, 3))])


@in_any_basis
def test_marginal_reduced_model(U):
    system = ref.transformed(sb.StochasticLTI([[0, -10], [1, -10]], [0, 10], N=[]), U)
    assert ref.distance(system.gramian(), U @ np.diag([50, 5]) @ U.T) < 1e-13
    rom = system.reduce_os(1)
    assert rom.A == rom.B == rom.gramian() == rom.spectral_abscissa() == 0
    assert not rom.is_mean_square_stable()
    empty = rom.minimal_stable_realization()
    assert (empty.nstates, empty.noutputs, empty.projection.V.shape) == (0, 2, (2, 0))
    for model in (rom, empty):
        for of in ("output", "state"):
            assert 1 <= system.error_bound(model, of=of) / np.sqrt(55) < 1 + 1e-12


@in_any_basis
@pytest.mark.parametrize(
    ("A", "B", "N", "P", "A0", "N0"),
    [
        ([[-1, -1], [-1, -1]], [1, 1], np.zeros((2, 2)), np.ones((2, 2)) / 4, -2, 0),
        ([[-2, 1], [0, -0.5]], [1, 0], [[1, 1], [0, 1]], np.diag([1 / 3, 0]), -2, 1),
    ],
)
def test_marginal_system(U, A, B, N, P, A0, N0):
    system = ref.transformed(sb.StochasticLTI(A, B, N=N), U)
    assert system.spectral_abscissa() == 0
    assert not system.is_mean_square_stable()
    assert ref.distance(system.gramian(), U @ P @ U.T) < 1e-13
    reduced = system.reduce_os(1), system.reduce_bt(1), system.reduce_h2(1)
    for model in (system.minimal_stable_realization(), *reduced):
        assert_allclose([model.A, model.N[0]], [[[A0]], [[N0]]], atol=1e-13)
        assert system.error_bound(model) < 1e-13


def hidden(core, part, mass):
    """Return `core`, driven by a part that its input does not reach, in a random basis."""
    n, k = core.nstates, len(part[0])
    rng = np.random.default_rng(n)
    A, N = (
        np.block([[ref.dense(M), rng.standard_normal((n, k))], [np.zeros((k, n)), np.array(tail)]])
        for M, tail in zip((core.A, *core.N), part, strict=True)
    )
    U = ref.orthogonal(n, n + k)
    E = np.eye(n + k) + 0.3 * U if mass else np.eye(n + k)
    system = sb.StochasticLTI(
        E @ U @ A @ U.T, E @ U[:, :n] @ core.B, N=E @ U @ N @ U.T, E=E if mass else None
    )
    return system, U[:, :n]


@pytest.mark.parametrize("part", UNREACHED)
@pytest.mark.parametrize(("n", "mass"), [(3, True), (30, False)])
def test_hidden_part_of_a_larger_system(part, n, mass):
    core = ref.random_system(1, n, inputs=1, noises=1)
    system, U = hidden(core, UNREACHED[part], mass)
    assert not system.is_mean_square_stable()
    assert ref.distance(system.gramian(), U @ core.gramian() @ U.T) < 1e-11
    realization = system.minimal_stable_realization()
    V = realization.projection.V
    assert realization.is_mean_square_stable()
    assert ref.distance(V @ V.T, U @ U.T) < 1e-11
    assert system.error_bound(realization) < 1e-11


@pytest.mark.parametrize("part", ["integrator", "marginal noise"])
def test_states_that_are_hard_to_reach_stay(part):
    heat = sb.models.stochastic_heat(7)
    system, U = hidden(heat, UNREACHED[part], mass=False)
    assert system.minimal_stable_realization().nstates == 49
    assert ref.distance(system.gramian(), U @ heat.gramian() @ U.T) < 1e-11
    assert system.error_bound(system.reduce_os(5)) == approx(heat.error_bound(heat.reduce_os(5)))


@pytest.mark.parametrize("part", UNREACHED)
def test_a_faintly_reached_part_is_refused(part):
    system, _ = hidden(ref.random_system(1, 6, inputs=1, noises=1), UNREACHED[part], mass=False)
    with pytest.raises(sb.NotStableError):
        ref.rebuilt(system, B=system.B + 1e-8).minimal_stable_realization()


def test_stable_states_that_cannot_be_reached_are_dropped():
    system, _ = hidden(ref.random_system(1, 5, inputs=1, noises=1), ([[-3]], [[0.1]]), mass=False)
    assert system.minimal_stable_realization().nstates == 5


def test_a_choice_of_states_keeps_labels_and_mass():
    system = sb.StochasticLTI(
        np.diag([1, -2]), [0, 1], N=np.eye(2), E=np.diag([3, 4]), states=["idle", "driven"]
    )
    realization = system.minimal_stable_realization()
    assert realization.state_labels == ["driven"]
    assert (realization.A.item(), realization.E.item()) == (-2, 4)
