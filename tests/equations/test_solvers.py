"""`solve_lyapunov` and `solve_sylvester`."""

import control as ct
import numpy as np
import pytest
import scipy.sparse as sp

import stochbilin as sb

from .. import reference as ref


def right_side(rows, columns):
    return np.random.default_rng(0).standard_normal((rows, columns))


@pytest.mark.parametrize("solver", ["auto", "slycot"])
@pytest.mark.parametrize("symmetric", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"mass": True, "sparse": True}, {"noisy_rows": 1}], ids=str
)
def test_lyapunov(solver, symmetric, options):
    system, Q = ref.random_system(1, 9, **options), right_side(9, 9)
    Q = Q + Q.T if symmetric else Q
    X = sb.solve_lyapunov(system.A, system.N, Q, system.E, solver=solver)
    A, _, _, N = ref.plain(system)
    inverse = np.eye(9) if system.E is None else np.linalg.inv(ref.dense(system.E))
    assert ref.distance(X, ref.sylvester(A, N, A, N, inverse @ Q @ inverse.T)) < 1e-11


def test_signs_are_those_of_python_control():
    A, Q = ref.random_system(2, 6).A, np.diag(np.arange(-2.0, 4))
    assert ref.distance(sb.solve_lyapunov(A, [], Q), ct.lyap(A.copy(), Q)) < 1e-12


def test_lyapunov_refuses_what_sylvester_solves():
    with pytest.raises(sb.NotStableError, match=r"abscissa 0\.25.*solve_sylvester"):
        sb.solve_lyapunov(-1, 1.5, 1)
    assert sb.solve_sylvester(-1, 1.5, -1, 1.5, 1) == pytest.approx(-4)


@pytest.mark.parametrize(("n", "r"), [(9, 4), (4, 9), (7, 1), (1, 7), (120, 3), (105, 101)])
@pytest.mark.parametrize("noises", [0, 2])
def test_sylvester(n, r, noises):
    left, right = (ref.random_system(size, size, noises=noises) for size in (n, r))
    Q = right_side(n, r)
    X = sb.solve_sylvester(left.A, left.N, right.A, right.N, Q)
    noise = sum(N @ X @ N2.T for N, N2 in zip(left.N, right.N, strict=True))
    assert ref.distance(left.A @ X + X @ right.A.T + noise, -Q) <= 1e-12


def test_sylvester_of_a_symmetric_sparse_and_a_nonsymmetric_drift():
    heat, small = sb.models.stochastic_heat(8), ref.random_system(3, 3, noises=1)
    Q = right_side(64, 3)
    X = sb.solve_sylvester(heat.A, heat.N, small.A, small.N, sp.csr_array(Q))
    A, _, _, N = ref.plain(heat)
    assert ref.distance(X, ref.sylvester(A, N, small.A, small.N, Q)) < 1e-11


@pytest.mark.parametrize("equation", [(1, [], -1, []), (-1, 1, -1, 2)])
def test_singular_equation_raises(equation):
    with pytest.raises(sb.ConvergenceError, match=r"residual of 1, .*singular"):
        sb.solve_sylvester(*equation, 1)


@pytest.mark.parametrize("size", [0, 1e-250, 1e250])
def test_right_side_of_any_size(size):
    system, Q = ref.random_system(4, 5), np.eye(5)
    expected = size * sb.solve_lyapunov(system.A, system.N, Q)
    np.testing.assert_allclose(sb.solve_lyapunov(system.A, system.N, size * Q), expected, 1e-9)


def test_right_side_whose_norm_overflows():
    with pytest.raises(sb.StochbilinError, match="overflows"):
        sb.solve_sylvester(-np.eye(3), [], -np.eye(3), [], np.full((3, 3), 8e307))


def test_no_unknowns():
    assert sb.solve_lyapunov([], [], []).shape == (0, 0)
    assert sb.solve_sylvester(-1, [], [], [], np.zeros((1, 0))).shape == (1, 0)


@pytest.mark.parametrize("unit", [1, 1e10, 1e-40])
def test_single_precision_inside_leaves_no_trace(unit, monkeypatch):
    monkeypatch.setattr("stochbilin._equations.dense.equation._SINGLE_SIZE", 0)
    rng = np.random.default_rng(0)
    A, N1, N2 = rng.standard_normal((3, 100, 100)) / 10
    A, B = A - 1.8 * np.eye(100), rng.standard_normal((100, 2))
    P = unit * sb.StochasticLTI(unit * A, B, N=[unit**0.5 * N1, unit**0.5 * N2]).gramian()
    residual = A @ P + P @ A.T + N1 @ P @ N1.T + N2 @ P @ N2.T + B @ B.T
    assert np.linalg.norm(residual) <= 1e-12 * np.linalg.norm(B @ B.T)
