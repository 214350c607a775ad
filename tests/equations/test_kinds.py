"""Each kind of model at a small size: the low-rank solver against the dense one."""

from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

import stochbilin as sb
from benchmarks.plants import basket, heat_cube, random_reaction, tridiagonal

from .. import reference

LOWRANK = {"solver": "lowrank"}


def insulated(k, drift=0.0):
    """A rod that keeps its heat, of which the input only moves some from one end to the other."""
    jump = sp.eye_array(k - 1, k, k=1) - sp.eye_array(k - 1, k)
    slope, B = jump.T @ abs(jump) * k / 2, np.eye(k)[0] - np.eye(k)[-1]
    A = drift * slope - k**2 * jump.T @ jump
    return sb.StochasticLTI(A, B, np.linspace(0, 1, k) ** 2, N=0.3 * slope)


def circuit(k, explicit=False):
    """A lightly damped line of picofarads and nanohenries, with a noisy leak."""
    I, J = sp.eye_array(k), sp.eye_array(k) - sp.eye_array(k, k=-1)
    A, N = sp.block_array([[-1e-4 * I, J.T], [-J, -0.5 * I]]), sp.block_diag([3e-9 * I, 0 * I])
    masses, B, C = np.repeat([1e-12, 1e-8], k), np.eye(2 * k)[k], np.eye(2 * k)[3]
    if not explicit:
        return sb.StochasticLTI(A, B, C, N=N, E=sp.diags_array(masses))
    inverse = sp.diags_array(1 / masses)
    return sb.StochasticLTI(inverse @ A, B / masses, C, N=inverse @ N)


KINDS = {
    "reaction": lambda: random_reaction(9),
    "convection": lambda: sb.models.convection_diffusion(10),
    "cube": lambda: heat_cube(5),
    "chain": lambda: sb.models.mass_spring_chain(30),
    "fokker-planck": lambda: sb.models.fokker_planck(10),
    "burgers": lambda: sb.models.burgers(8),
    "ladder": lambda: sb.models.rc_ladder(8),
    "tridiagonal": lambda: tridiagonal(80),
    "insulated": lambda: insulated(60, drift=3),
    "circuit": lambda: circuit(15),
}
each_kind = pytest.mark.parametrize("build", KINDS.values(), ids=KINDS)


def gamma_for(plant):
    bilinear = isinstance(plant, sb.BilinearSystem)
    return {"gamma": 1.5 * plant.critical_gamma()} if bilinear else {}


@each_kind
def test_stability(build):
    plant, twin = build(), build()
    gamma = gamma_for(plant)
    assert twin.is_mean_square_stable(**gamma, **LOWRANK) == plant.is_mean_square_stable(**gamma)
    question = "critical_gamma" if gamma else "spectral_abscissa"
    exact = getattr(plant, question)()
    assert getattr(twin, question)(**LOWRANK) == pytest.approx(exact, rel=1e-4)


# In volts and amperes, the circuit's one-sided model is only marginally stable.
REDUCTIONS = sorted(
    {*product(KINDS, ["reduce_os", "reduce_bt", "reduce_h2"])} - {("circuit", "reduce_os")}
)


@pytest.mark.parametrize(("kind", "method"), REDUCTIONS)
def test_reduction_and_bound(kind, method):
    plant = KINDS[kind]()
    gamma = gamma_for(plant)
    rom = getattr(plant, method)(4, **gamma, **LOWRANK)
    exact = plant.error_bound(rom)
    assert exact * (1 - 1e-6) <= plant.error_bound(rom, **LOWRANK) <= 1.001 * exact
    assert exact == pytest.approx(plant.error_bound(getattr(plant, method)(4, **gamma)), rel=1e-2)


@each_kind
def test_simulated_error_lies_under_bound_and_envelope(build):
    plant = build()
    rom = plant.reduce_bt(4, **gamma_for(plant), **LOWRANK)
    t = np.linspace(0, 3 / abs(np.linalg.eigvals(rom.A)).min(), 31)
    u = np.full((plant.ninputs, len(t)), 0.2)
    paths = {} if isinstance(plant, sb.BilinearSystem) else {"samples": 200, "seed": 0}
    error = plant.simulate_error(rom, t, u, **paths)
    assert 0 < error.mean.max() <= error.bound
    assert np.all(error.mean <= plant.error_envelope(rom, t, u, **LOWRANK) + 3 * error.stderr)


def test_known_values_of_fokker_planck():
    plant = sb.models.fokker_planck(20)
    assert_allclose(
        plant.hankel_singular_values(gamma=4, **LOWRANK)[:2], [0.13057852, 0.00413443], rtol=2e-6
    )
    assert_allclose(
        sb.models.fokker_planck(60).hankel_singular_values(gamma=4)[:2],
        [0.12832129, 0.00401205],
        2e-6,
    )


def test_known_abscissas_at_full_size():
    assert random_reaction(100).spectral_abscissa() == pytest.approx(-19.76943, rel=1e-6)
    plant = sb.models.convection_diffusion(60)
    assert plant.spectral_abscissa() == pytest.approx(-200.25317, rel=1e-6)


@pytest.mark.parametrize(("k", "strength", "wind"), [(14, 0.7, 20), (33, 0.7, 40), (33, 1.2, 30)])
def test_abscissa_in_a_strong_wind(k, strength, wind):
    """The variables separate. Along the wind, a change of units keeps Kronecker's matrix tame."""
    plant = sb.models.convection_diffusion(k, strength=strength, wind=wind)
    across = -4 * (k + 1) ** 2 * np.sin(np.pi / 2 / (k + 1)) ** 2
    A, N = plant.A[:k, :k].toarray() + 2 * (k + 1) ** 2 * np.eye(k), plant.N[0][:k, :k].toarray()
    units = (A[1, 0] / A[0, 1]) ** (0.3 * np.arange(k))
    A, N = (M * units / units[:, None] for M in (A, N))
    exact = reference.abscissa(sb.StochasticLTI(A, np.ones(k), N=N)) + 2 * across
    assert plant.spectral_abscissa(**LOWRANK) == pytest.approx(exact, rel=1e-6)


def test_abscissa_that_rounding_hides_is_refused():
    plant = sb.models.convection_diffusion(33, wind=100)
    with pytest.raises(sb.ConvergenceError, match="too ill-conditioned"):
        plant.spectral_abscissa(**LOWRANK)
    assert plant.is_mean_square_stable()


def test_abscissa_of_a_long_chain():
    """Damping and noise are proportional to M and K, so each mode is an oscillator of its own."""
    plant = sb.models.mass_spring_chain(1000)
    masses, K = plant.E.diagonal()[1000:], -plant.A[1000:, :1000].toarray()
    k = np.linalg.eigvalsh(K / np.sqrt(np.outer(masses, masses)))[0]
    mode = sb.StochasticLTI([[0, 1], [-k, -0.05 * (1 + k)]], [0, 1], N=[[0, 0], [-0.1 * k, 0]])
    assert plant.spectral_abscissa(**LOWRANK) == pytest.approx(reference.abscissa(mode), rel=1e-5)


@pytest.mark.parametrize("explicit", [False, True])
def test_long_circuit_is_stable_by_its_energy(explicit):
    assert circuit(3000, explicit).is_mean_square_stable()


def test_marginal_model_of_a_circuit_has_a_bound_on_a_horizon():
    plant = circuit(15)
    rom = plant.reduce_os(4, **LOWRANK)
    found = plant.error_bound(rom, horizon=1e-9, **LOWRANK)
    assert 1 - 1e-6 <= found / plant.error_bound(rom, horizon=1e-9) <= 1.02


def test_conserved_heat_that_the_input_reaches_is_refused():
    plant = insulated(3000)
    with pytest.raises(sb.NotStableError, match="not Hurwitz"):
        sb.StochasticLTI(plant.A, np.eye(3000)[0], plant.C, N=plant.N).gramian("cf")


def test_conserved_heat_at_a_large_size():
    plant = insulated(4000)
    R = sb.StochasticLTI(plant.A, plant.B, plant.C, N=[]).gramian("cf")
    modes = np.arange(1, 4000, 2) * np.pi / 8000  # the odd cosines, which the input reaches
    trace = np.sum(8 / 4000 * np.cos(modes) ** 2 / (8 * 4000**2 * np.sin(modes) ** 2))
    assert np.vdot(R, R) == pytest.approx(trace, rel=1e-7)


def test_basket_of_assets():
    plant, ones, t = basket(), np.ones(50), np.linspace(0, 1, 11)
    assert plant.moments(t, 0, ones).std.ravel()[-1] == pytest.approx(0.1618578, rel=1e-6)
    for reduce in (plant.reduce_os, plant.reduce_bt):
        rom = reduce(5, horizon=1, initial_states=ones)
        error = plant.simulate_error(rom, t, 0, ones, envelope=True, samples=200, seed=0)
        assert np.all(error.mean <= error.envelope)
        assert error.envelope.max() < 0.1618578


def test_noise_on_a_thousand_states_is_not_taken_for_thin(monkeypatch):
    """The exact coupling would take minutes, where projection takes seconds."""
    monkeypatch.setattr("stochbilin._equations.lowrank.verdict.exact_coupling", None)
    assert sb.models.fokker_planck(32).reduce_bt(4, gamma="auto").nstates == 4


@pytest.mark.parametrize("c", [0.5, 1.5])
def test_abscissa_needs_no_search_as_a_rule(c, monkeypatch):
    """With N = cA, 𝓛 has the eigenvalues λ + μ + c²λμ for the pairs of poles."""
    monkeypatch.setattr("stochbilin._equations.dense.stability._added_rate", None)
    A = np.random.default_rng(0).standard_normal((12, 12)) / 4 - 1.5 * np.eye(12)
    poles = np.linalg.eigvals(A)
    exact = (2 * poles.real + c**2 * abs(poles) ** 2).max()
    plant = sb.StochasticLTI(A, np.ones(12), N=c * A)
    assert plant.spectral_abscissa() == pytest.approx(exact, rel=1e-9)
