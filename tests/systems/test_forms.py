"""Second-order, descriptor, quadratic and nonlinear models, against their own equations."""

import math

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

import stochbilin as sb

from ..reference import dense

S, Bi = sb.StochasticLTI, sb.BilinearSystem
seeds = st.integers(0, 10**6)
storages = st.sampled_from([np.asarray, sp.csr_array])
POINT = 0.3 + 1.7j


def refused(match):
    return pytest.raises(sb.InputError, match=match)


def gain(E, A, B, C, D=0):
    E, A, B, C = map(dense, (E, A, B, C))
    return C @ np.linalg.solve(POINT * E - A, B) + dense(D)


def frozen_gain(system, xi):
    """Return the gain from [u; 1] to y, with the noises or multiplying inputs held at xi."""
    A, B, D = dense(system.A), dense(system.B), dense(system.D)
    A = A + sum(w * dense(N) for w, N in zip(xi, system.N, strict=True))
    if isinstance(system, S):
        B = B + sum(w * dense(Nu) for w, Nu in zip(xi, system.Nu, strict=True))
        B, D = np.c_[B, system.G @ xi], np.c_[D, np.zeros(len(D))]
    return gain(np.eye(len(A)) if system.E is None else system.E, A, B, system.C, D)


def assert_close(found, expected, rtol=1e-9):
    assert_allclose(dense(found), expected, rtol=0, atol=rtol * abs(expected).max())


@settings(max_examples=12)
@given(seeds, storages, st.integers(1, 4))
def test_second_order(seed, stored, n):
    rng = np.random.default_rng(seed)
    M, D, K, K1, K2, D2 = rng.normal(size=(6, n, n))
    B, G, F = rng.normal(size=(3, n, 2))
    C, Cv = rng.normal(size=(2, 3, n))
    parts = (*map(stored, (M, D, K)), B, C)
    terms = {"Cv": Cv, "NK": [stored(K1), K2], "ND": [None, D2]}
    xi = rng.normal(size=2)
    pencil = POINT**2 * M + POINT * (D + xi[1] * D2) + K + xi[0] * K1 + xi[1] * K2
    response = (C + POINT * Cv) @ np.linalg.inv(pencil)
    system = S.from_second_order(*parts, **terms, G=G, Nu=[F, None], covariance=[[2, 1], [1, 3]])
    assert_close(frozen_gain(system, xi), response @ np.c_[B + xi[0] * F, G @ xi])
    assert_close(frozen_gain(Bi.from_second_order(*parts, **terms), xi), response @ B)
    assert_array_equal(dense(system.E), la.block_diag(np.eye(n), M))
    assert sp.issparse(system.A) == sp.issparse(system.E) == (stored is sp.csr_array)
    assert system.covariance[1, 1] == 3


def test_second_order_defaults_and_labels():
    system = S.from_second_order(2, None, 3, 1, states=["q", "v"], name="spring")
    assert (system.nnoises, system.state_labels, system.name) == (0, ["q", "v"], "spring")
    assert_array_equal(system.C, [[1, 0]])
    assert_array_equal(S.from_second_order(2, 0, 3, 1, Cv=4).C, [[0, 4]])
    named = Bi.from_second_order(2, 1, 3, [[1, 0]], ND={"brake": 5}, inputs=["push", "brake"])
    assert_array_equal(named.N, [np.zeros((2, 2)), [[0, 0], [0, -5]]])


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("damping", "states"), [(0.0, 2), (0.3, 4)])
def test_positions_without_mass(stored, damping, states):
    K = np.array([[3.0, -1, 0.5], [-2, 4, -1], [0, -1, 2]])
    M, B, NK = np.diag([0, 2.0, 0]), np.array([[1.0, 0], [0, 1], [2, 0]]), np.outer([0, 1, 0], K[0])
    D = 0.1 * M + damping * K
    system = S.from_second_order(stored(M), D, K, B, NK=NK)
    expected = np.linalg.solve(POINT**2 * M + POINT * D + K + 0.7 * NK, B)
    assert system.nstates == states
    assert_close(frozen_gain(system, [0.7])[:, :2], expected)


def test_second_order_refusals():
    I = np.eye(2)
    for options, message in [
        ({"NK": [I], "ND": [I, I]}, "NK has 1 and ND has 2"),
        ({"G": np.ones(4)}, "one row per position"),
        ({"Nu": np.ones((4, 1))}, "Nu must have shape"),
        ({"C": I, "Cv": [1, 0]}, "Cv must have shape"),
        ({"NK": I, "N": np.eye(4)}, "not both"),
    ]:
        with refused(message):
            S.from_second_order(I, I, I, [1, 0], **options)
    with refused("M must have shape"):
        S.from_second_order(1, I, I, [1, 0])
    with refused("no G"):
        Bi.from_second_order(I, I, I, [1, 0], G=[1, 0])
    with refused("NK must have one entry per input"):
        Bi.from_second_order(I, I, I, I, NK=I)
    with refused("algebraic equation.*small mass"):
        S.from_second_order(np.diag([1, 0]), None, I, [1, 0], G=[0, 1])
    assert S.from_second_order(np.diag([1, 1e-9]), None, I, [1, 0], G=[0, 1]).nstates == 4


def test_remedies_for_motions_without_mass():
    I, K = np.eye(2), np.array([[2.0, -1], [-0.5, 3]])
    for M, Cv in [(np.ones((2, 2)), 0 * I), (np.diag([1.0, 0]), I)]:
        with refused("index is higher than 1.*add a little damping"):
            S.from_second_order(M, None, K, I, I, Cv=Cv)
        damped = S.from_second_order(M, 1e-8 * I, K, I, I, Cv=Cv)
        assert_close(damped(POINT), (I + POINT * Cv) @ la.inv(POINT**2 * M + K), 1e-6)
    M, tied = np.diag([1.0, 2, 0]), np.array([[2.0, 0, 1], [0, 1, -1], [1, -1, 0]])
    with refused("small negative number on its diagonal entry of K"):
        S.from_second_order(M, M, tied, [1, 0, 0])
    soft = S.from_second_order(M, M, tied - np.diag([0, 0, 1e-8]), [1, 0, 0], [0, 1, 0])
    assert soft.is_mean_square_stable()
    assert soft(POINT) == pytest.approx(1 / (3 * POINT**2 + 3 * POINT + 3), rel=1e-6)
    with refused("M and D are both zero"):
        S.from_second_order(0 * I, None, K, I)
    with refused("takes no E"):
        S.from_second_order(I, I, K, I, E=I)


def test_a_lightly_damped_beam_in_any_units():
    """Ten elements of a cantilever, whose rotations have no mass."""

    def relative_bound(length, stiffness, density):
        h, K = length / 10, np.zeros((22, 22))
        element = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
        for i in range(0, 20, 2):
            K[i : i + 4, i : i + 4] += stiffness / h**3 * element * np.outer(*[[1, h, 1, h]] * 2)
        M, tip = np.diag([density * h, 0] * 10), np.eye(20)[-2]
        rate, spring = np.sqrt(stiffness / density) / length**2, 3 * stiffness / length**3
        NK = 1e-3 * spring / np.sqrt(rate) * np.outer(tip, tip)
        beam = S.from_second_order(M, 0.01 * rate * M, K[2:, 2:], tip, tip, NK=NK)
        assert (beam.nstates, beam.dcgain() * spring) == (20, pytest.approx(1))
        return beam.error_bound(beam.reduce_bt(6)) / beam.h2_norm()

    assert relative_bound(1e-4, 2e-13, 5e-8) == pytest.approx(relative_bound(1, 1, 1))


def mixing(rng, n, kind, decades):
    """Return a change of equations or variables, and the units that follow it."""
    M = np.eye(n)
    if kind == "dense":
        M = la.qr(rng.normal(size=(n, n)))[0]
    elif kind == "sparse":
        M = M + np.triu(rng.integers(-2, 3, (n, n)) * (rng.random((n, n)) < 0.25), 1)
    return 10.0 ** rng.uniform(-decades, decades, (n, 1)) * M[rng.permutation(n)]


mixings = st.sampled_from(["none", "sparse", "dense"])
units = st.sampled_from([0, 12])


@settings(max_examples=18)
@given(seeds, storages, mixings, mixings, units, st.integers(1, 5), st.integers(0, 4))
def test_descriptor(seed, stored, rows, columns, decades, r, k):
    rng, n = np.random.default_rng(seed), r + k
    E = np.diag(np.r_[rng.integers(1, 4, r), np.zeros(k)])
    A, B, C, D = (rng.normal(size=shape) for shape in [(n, n), (n, 2), (3, n), (3, 2)])
    N, Nu, G = ((np.arange(n) < r)[:, None] * rng.normal(size=(2, n, m)) for m in (n, 2, 1))
    P, Q, xi = mixing(rng, n, rows, decades), mixing(rng, n, columns, decades).T, rng.normal(size=2)
    parts = [stored(M) for M in (P @ E @ Q, P @ A @ Q, P @ B, C @ Q, D)]
    before = [dense(M).copy() for M in parts]
    system = S.from_descriptor(*parts, N=P @ N @ Q, Nu=P @ Nu, G=P @ G[..., 0].T)
    drive = np.c_[B + np.tensordot(xi, Nu, 1), np.tensordot(xi, G, 1)]
    expected = gain(E, A + np.tensordot(xi, N, 1), drive, C, np.c_[D, np.zeros(3)])
    assert system.nstates == r
    left, right = la.norm(dense(system.B), axis=1), la.norm(dense(system.C), axis=0)
    even = [dense(M) / left[:, None] for M in (system.E, system.A, *system.N, system.B, system.G)]
    E, A, N1, N2 = (M / right for M in even[:4])
    Nu = [dense(M) / left[:, None] for M in system.Nu]
    even = S(A, even[4], dense(system.C) / right, system.D, E=E, N=[N1, N2], Nu=Nu, G=even[5])
    assert_close(frozen_gain(even, xi), expected, 1e-8)
    assert all(np.array_equal(dense(M), old) for M, old in zip(parts, before, strict=True))


@settings(max_examples=7)
@given(seeds, storages, mixings, mixings, units)
def test_causes_show_through_any_mixing(seed, stored, rows, columns, decades):
    rng = np.random.default_rng(seed)
    P, Q = mixing(rng, 5, rows, decades), mixing(rng, 5, columns, decades).T
    E, A = np.diag([1.0, 2, 3, 0, 0]), rng.normal(size=(5, 5))

    def built(cls, A, b, N):
        parts = (P @ E @ Q, P @ A @ Q, P @ np.c_[b], np.ones((1, 5)) @ Q)
        return cls.from_descriptor(*map(stored, parts), N=stored(P @ N @ Q))

    def changed(*places):
        M = A.copy()
        for place in places:
            M[place] = 0
        return M

    inner, outer, upper = [1.0, 2, 0, 0, 0], [1.0, 0, 0, 1, 0], changed(np.s_[3:])
    with refused("index is higher than 1"):
        built(S, changed(np.s_[4, 3:]), inner, upper)
    with refused("pencil .* is singular"):
        built(S, changed(np.s_[4]), inner, upper)
    with refused(r"N\[0\] acts in an algebraic equation"):
        built(S, A, inner, changed(np.s_[4]))
    with refused("term in u²"):
        built(Bi, A, outer, upper)
    assert not dense(built(Bi, A, inner, upper).D).any()
    # The input reaches one algebraic variable, and N multiplies the other.
    assert built(Bi, changed(np.s_[4, 3]), outer, changed(np.s_[3:], np.s_[:, 3])).nstates == 3


def test_remedies_for_descriptor_systems():
    # A flow v without divergence: v' = −Kv + Fᵀp + bu and 0 = Fv.
    K, F, b = np.array([[2.0, 1], [0, 3]]), np.array([[1.0, -2]]), [1, 0, 0]
    E, A = np.diag([1.0, 1, 0]), np.block([[-K, F.T], [F, 0]])
    exact = gain(E, A, np.c_[b], np.eye(3))
    with refused("derivative.*soften"):
        S.from_descriptor(E, A, b, None, N=[])
    soft = S.from_descriptor(E, A + np.diag([0, 0, 1e-8]), b, None, N=[])
    derived = S.from_descriptor(E, np.r_[A[:2], F @ A[:2]], [1, 0, 1], None, N=[])
    for system in (soft, derived):
        assert_close(frozen_gain(system, [])[:, :1], exact, 1e-6)
    A, N = np.array([[-1.0, 1], [1, -2]]), np.array([[0, 1.0], [0, 0]])
    for cls, noise in [(Bi, {"N": N}), (S, {"N": N.T}), (S, {"G": [0, 1]}), (S, {"Nu": [0, 1]})]:
        with refused("small time constant"):
            cls.from_descriptor(np.diag([1, 0]), A, [0, 1], None, **noise)
        assert cls.from_descriptor(np.diag([1, 1e-9]), A, [0, 1], None, **noise).nstates == 2
    wire = np.array([[-1.0, 1], [1, -1]])  # a capacitor and a resistor between two free nodes
    with refused("free reference potential"):
        S.from_descriptor(-wire, wire, [1, -1], [1, -1], N=[])
    assert S.from_descriptor(-wire[:1, :1], wire[:1, :1], 1, 1, N=[]).dcgain() == 1
    with refused("E is zero"):
        S.from_descriptor(0, 1, 1, 1, N=[])
    with pytest.raises(TypeError, match="needs N"):
        S.from_descriptor(1, 1, 1, 1)


def test_states_keep_their_labels():
    E, A = [[0, 0, 0], [0, 1, -1], [0, -1, 1]], -np.eye(3) - 1
    system = S.from_descriptor(E, A, [1, 0, 0], None, N=[], states=list("abc"))
    assert (system.state_labels, system.noutputs) == (["b+"], 3)
    assert S.from_descriptor(np.diag([0, 1, 1]), A, [1, 0, 0], None, N=[]).state_labels[0] == "x[1]"


def test_large_circuits_stay_sparse():
    n = 20_001  # nodes in a row, of which every fourth has a capacitor
    A = sp.diags_array([1.0, -2.1, 1.0], offsets=[-1, 0, 1], shape=(n, n), format="csc")
    E, B = sp.diags_array(1.0 * (np.arange(n) % 4 == 0)), np.eye(n, 1, -1)
    system = S.from_descriptor(E, A, B, None, N=[])
    assert (system.nstates, system.A.nnz, (system.A != system.A.T).nnz) == (5001, 15_001, 0)
    found = system.C @ sp.linalg.spsolve(system.E - system.A, system.B) + system.D[:, 0]
    assert_close(found, sp.linalg.spsolve(sp.csc_array(E - A), B))
    hub = np.ones((n, 1))
    A, E = sp.block_array([[A, hub], [hub.T, [[-1]]]]), sp.diags_array(np.r_[np.ones(n), 0])
    with refused("limited to 5000 states"):
        S.from_descriptor(E, A, np.ones(n + 1), np.ones(n + 1), N=[])
    E = sp.diags_array(np.r_[np.ones(n), 1e-9])
    assert S.from_descriptor(E, A, np.ones(n + 1), np.ones(n + 1), N=[]).A.nnz == A.nnz


def test_a_large_singular_block():
    I, jump = sp.eye_array(5001), sp.eye_array(5000, 5001, k=1) - sp.eye_array(5000, 5001)
    with refused("block of 5001 .* small time constants"):
        S.from_descriptor(jump.T @ jump, -I, np.eye(5001, 1), None, N=[])
    assert (
        S.from_descriptor(jump.T @ jump + 1e-9 * I, -I, np.eye(5001, 1), None, N=[]).E.nnz == 15_001
    )


@settings(max_examples=12)
@given(seeds, storages, st.integers(1, 3), st.booleans())
def test_quadratic(seed, stored, n, with_mass):
    """At [x; x⊗x], the form's slope is the true one less the terms of third order."""
    rng = np.random.default_rng(seed)
    A, N1, N2, E = rng.normal(size=(4, n, n))
    H, B, C, x, u = (rng.normal(size=it) for it in [(n, n**2), (n, 2), (2, n), n, 2])
    options = {"N": [stored(N1), N2], "E": stored(E) if with_mass else None, "D": np.eye(2)}
    system = Bi.from_quadratic(stored(A), stored(H), stored(B), C, **options)
    parts = np.c_[A @ x + B @ u + (u[0] * N1 + u[1] * N2) @ x, H @ np.kron(x, x)]
    low, square = (np.linalg.solve(E, parts) if with_mass else parts).T
    state = np.r_[x, np.kron(x, x)]
    expected = np.r_[low + square, np.kron(low, x) + np.kron(x, low)]
    assert_close(system.dynamics(0, state, u), expected)
    assert_close(system.output(0, state, u), C @ x + u)


def test_quadratic_arguments():
    H = np.arange(8.0).reshape(2, 2, 2)
    system = Bi.from_quadratic(-np.eye(2), H, [1, 0], states=["a", "b"])
    assert system.state_labels == ["a", "b", "a*a", "a*b", "b*a", "b*b"]
    assert_array_equal(dense(system.A)[:2, 2:], H.reshape(2, 4))
    assert_array_equal(dense(system.C), np.eye(2, 6))
    with refused(r"H must have shape \(2, 4\)"):
        Bi.from_quadratic(-np.eye(2), np.eye(2), [1, 0])
    with refused("would take"):
        n = 10**6
        Bi.from_quadratic(-sp.eye_array(n), sp.csr_array((n, n**2)), np.ones(n))


SHAPES = {  # each has the value 0 and the slope 1 at 0, and this half of a second derivative
    "exp": (lambda w: math.exp(w) - 1, 0.5),
    "sin": (np.sin, 0),
    "root": (lambda w: 2 * np.sqrt(1 + w) - 2, -0.25),
    "saturation": (lambda w: np.clip(w, -1, 2), 0),
    "square": (lambda w: w + w * w, 1),
    "line": (lambda w: w, 0),
}


@pytest.mark.parametrize(
    ("seed", "names", "moved"),
    [(1, ["exp", "saturation"], True), (2, ["root", "line"], False), (3, ["sin", "square"], True)],
)
def test_nonlinear_in_any_units(seed, names, moved):
    rng = np.random.default_rng(seed)
    A, B, N1, N2 = rng.normal(size=(4, 2, 2))
    unit, pace = 10.0 ** rng.uniform(-12, 12, 4), 10.0 ** rng.uniform(-12, 12)
    point = moved * unit * rng.normal(size=4)

    def update(t, x, u, params):
        x, u = np.split((np.r_[x, u] - point) / unit, 2)
        bent = [SHAPES[name][0](w) for name, w in zip(names, x, strict=True)]
        return pace * unit[:2] * (A @ bent + B @ u + (np.sin(u[0]) * N1 + u[1] * N2) @ x)

    found = Bi.from_nonlinear(ct.nlsys(update, states=2, inputs=2), point[:2], point[2:])
    H = np.zeros((2, 4))
    H[:, [0, 3]] = A * [SHAPES[name][1] for name in names]
    expected, scale = (
        Bi.from_quadratic(A, H, B, N=[N1, N2]),
        np.r_[unit[:2], np.kron(*[unit[:2]] * 2)],
    )
    rows = pace * scale[:, None]
    assert_close(dense(found.A) * scale / rows, dense(expected.A), 1e-6)
    assert_close(found.B * unit[2:] / rows, expected.B, 1e-6)
    for i in range(2):
        assert_close(dense(found.N[i]) * unit[2 + i] * scale / rows, dense(expected.N[i]), 1e-6)


def test_the_error_of_a_pendulum_is_of_third_order():
    def update(t, x, u, params):
        return [x[1], -params["g"] * np.sin(x[0]) - 0.02 * x[1] + u[0] * np.cos(x[0])]

    labels = {"states": ["angle", "rate"], "inputs": "wind", "outputs": "height", "name": "swing"}
    plant = ct.nlsys(update, lambda t, x, u, params: -np.cos(x[0]), params={"g": 4}, **labels)
    with refused("not an equilibrium: the derivative of rate is 2 .*find_operating_point"):
        Bi.from_nonlinear(plant, 0, 2)
    point = ct.find_operating_point(plant, [0.3, 0.1], 2)
    form, time = Bi.from_nonlinear(plant, point), np.linspace(0, 2, 9)
    assert (form.name, form.output_labels, form.state_labels[3]) == (
        "swing",
        ["height"],
        "angle*rate",
    )

    def error(size):
        def slope(t, x):
            return plant.dynamics(t, x, 2 + size)

        x = solve_ivp(slope, (0, 2), point.states, t_eval=time, rtol=1e-11, atol=1e-13).y
        y = form.simulate(time, size, rtol=1e-8).outputs
        return abs(np.cos(x[0, 0]) - np.cos(x[0]) - y).max()

    assert error(0.1) / error(0.05) == pytest.approx(8, rel=0.1)


def scalar(f, output=None, **options):
    output = output and (lambda t, x, u, params, g=output: g(x[0], u[0]))
    return ct.nlsys(lambda t, x, u, p: f(x[0], u[0]), output, states=1, inputs=1, **options)


def test_terms_that_a_bilinear_system_cannot_hold():
    plant = scalar(lambda x, u: -x + u + u**2, outputs=1)
    with pytest.warns(UserWarning, match="u² in its dynamics.*lag"):
        assert_close(Bi.from_nonlinear(plant).B, np.c_[[1, 0]])
    lagged = Bi.from_nonlinear(plant * ct.ss(-100, 100, 1, 0))
    assert lagged.simulate([0, 30], 0.1).outputs[-1] == pytest.approx(0.11, rel=1e-5)
    with pytest.warns(UserWarning, match="x·u in its output"):
        Bi.from_nonlinear(scalar(lambda x, u: u - x, lambda x, u: x * u, outputs=1))


def test_a_term_that_no_axis_shows():
    def update(t, x, u, params):  # without a derivative at 0, but linear along each axis
        return -x + u + np.cbrt(x[0] * x[1] * x[2])

    with pytest.warns(UserWarning, match="when all variables move"):
        Bi.from_nonlinear(ct.nlsys(update, states=3, inputs=1))


def test_quadratic_drag():
    for drag in (lambda x, u: x * abs(x), lambda x, u: x * abs(u)):
        with refused(r"term like x·\|x\|"):
            Bi.from_nonlinear(scalar(lambda x, u, drag=drag: u - np.sin(x) - 0.1 * drag(x, u)))
    smooth = Bi.from_nonlinear(scalar(lambda x, u: u - x * np.hypot(x, 1e-3)))
    assert smooth.A[0, 0] == pytest.approx(-1e-3)
    # Steps that reach across zero would give a slope of about −1000.
    with refused("choose units"):
        Bi.from_nonlinear(scalar(lambda x, u: u - 1e9 * x * abs(x)), 1e-9, 1e-9)
    moving = Bi.from_nonlinear(scalar(lambda x, u: u - x * abs(x)), 1, 1)
    assert_close(moving.A, np.array([[-2, -1], [0, -4]]))


def test_nonlinear_refusals():
    for corner in (abs, np.sign, np.sqrt, lambda x: max(x, 0)):
        with refused(r"no second derivative by x\[0\]"):
            Bi.from_nonlinear(scalar(lambda x, u, corner=corner: u - x - corner(x)))
    smooth = Bi.from_nonlinear(scalar(lambda x, u: u - x - np.tanh(x / 1e-6)))
    assert smooth.A[0, 0] == pytest.approx(-1e6 - 1, rel=1e-9)
    with refused("not an equilibrium"):
        Bi.from_nonlinear(scalar(lambda x, u: u - x + 1e-15))
    with refused("found no equilibrium"):
        endless = scalar(lambda x, u: 1 + u + x**2)
        Bi.from_nonlinear(endless, ct.find_operating_point(endless, 1, 0))
    with refused("declares 2 outputs, but returns 1"):
        Bi.from_nonlinear(scalar(lambda x, u: u - x, lambda x, u: x, outputs=2))
    with refused("continuous time"):
        Bi.from_nonlinear(scalar(lambda x, u: u - x, dt=0.1))
    with refused("depends on time"):
        Bi.from_nonlinear(ct.nlsys(lambda t, x, u, p: u - np.cos(t) * x, states=1, inputs=1))
    with refused("must be a control.NonlinearIOSystem"):
        Bi.from_nonlinear(ct.tf(1, [1, 1]))
