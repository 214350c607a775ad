"""Connections of stochastic systems, against python-control and Kronecker solves."""

import operator
import tracemalloc

import control as ct
import numpy as np
import pytest
import scipy.linalg as la
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import stochbilin as sb
from stochbilin import _machine

from ..reference import dense

OPERATIONS = [operator.add, operator.sub, operator.mul]
POINTS = [0.3j, 1 + 7j]


def system(seed, n=4, p=2, m=2, noises=2, sparse=False, mass=False, **kw):
    """Return a stable nonsymmetric system. With p = None the output is the state."""
    draw = np.random.default_rng(seed).standard_normal
    store = sp.csr_array if sparse else np.asarray
    return sb.StochasticLTI(
        store(0.5 * draw((n, n)) - 4 * np.eye(n)),
        store(draw((n, m))),
        p and store(draw((p, n))),
        p and store(0.3 * draw((p, m))),
        N=[store(0.3 * draw((n, n))) for _ in range(noises)],
        E=store(np.eye(n) + 0.15 * draw((n, n))) if mass else None,
        **kw,
    )


def mean(operand):
    return operand.to_statespace() if isinstance(operand, sb.StochasticLTI) else operand


def response(operand, s):
    if isinstance(operand, ct.LTI):
        return operand(s, squeeze=False)
    if isinstance(operand, sb.StochasticLTI):
        E = np.eye(operand.nstates) if operand.E is None else dense(operand.E)
        A, B, C, D = (dense(getattr(operand, name)) for name in "ABCD")
        return C @ np.linalg.solve(s * E - A, B) + D
    return dense(operand)


def assert_response(result, expected):
    assert type(result) is sb.StochasticLTI
    for s in POINTS:
        wanted = response(expected, s) if isinstance(expected, ct.LTI) else expected(s)
        assert result.shape == wanted.shape
        assert_allclose(response(result, s), wanted, rtol=1e-9, atol=1e-12)


def explicit_noise(plant):
    E = np.eye(plant.nstates) if plant.E is None else dense(plant.E)
    return [la.solve(E, dense(N)) for N in plant.N]


def kronecker_gramian(ss, N, K):
    I = np.eye(ss.nstates)
    L = np.kron(ss.A, I) + np.kron(I, ss.A)
    L += sum(K[i, j] * np.kron(N[i], N[j]) for i, j in np.ndindex(K.shape))
    return la.solve(L, -(ss.B @ ss.B.T).ravel()).reshape(I.shape)


GAIN = np.array([[0.5, -1.0], [0.25, 0.75]])
PARTNERS = {
    "array": GAIN,
    "sparse array": sp.csr_array(GAIN),
    "sparse coo": sp.coo_array(GAIN),
    "sparse matrix": sp.csr_matrix(GAIN),
    "list": GAIN.tolist(),
    "statespace": system(1, n=3).to_statespace(),
    "static statespace": ct.ss([], [], [], GAIN),
    "transfer function": ct.tf([[[1], [1, 2]], [[0], [3]]], [[[1, 1], [1, 3]], [[1], [1, 2, 2]]]),
    "stochastic": system(2, n=3, mass=True),
    "sparse stochastic": system(3, n=3, sparse=True),
}
PLANTS = {
    "dense": system(0),
    "sparse with mass": system(0, sparse=True, mass=True),
    "whole state": system(0, n=2, p=None, mass=True),
}
each_partner = pytest.mark.parametrize("other", PARTNERS.values(), ids=PARTNERS)
each_plant = pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)


@each_plant
@each_partner
def test_operators_on_either_side(plant, other):
    for a, b in [(plant, other), (other, plant)]:
        for ours, theirs in zip(OPERATIONS, [np.add, np.subtract, np.matmul], strict=True):
            assert_response(ours(a, b), lambda s: theirs(response(a, s), response(b, s)))  # noqa: B023


@each_plant
@each_partner
@pytest.mark.parametrize("sign", [-1, 1])
def test_feedback(plant, other, sign):
    def closed(s):
        G = response(plant, s)
        return la.solve(np.eye(2) - sign * G @ response(other, s), G)

    assert_response(plant.feedback(other, sign), closed)


@pytest.mark.parametrize("number", [3, -0.5, 0, np.float64(2), np.uint8(2), np.array(2.0)])
def test_scalars(number):
    plant = system(0, p=3)
    for operation in OPERATIONS:
        assert_response(operation(plant, number), operation(mean(plant), float(number)))
        assert_response(operation(number, plant), operation(float(number), mean(plant)))
    assert_response(-plant, -mean(plant))
    assert_response(plant / 4, mean(plant) * 0.25)
    assert_response(system(0).feedback(number), mean(system(0)).feedback(number * np.eye(2)))


@pytest.mark.parametrize("operation", OPERATIONS)
@pytest.mark.parametrize("sparse", [False, True])
def test_one_channel_is_broadcast(operation, sparse):
    wide = system(0, p=3, sparse=sparse)
    single = system(1, n=2, p=1, m=1, mass=True, sparse=sparse)
    for a, b in [(wide, single), (wide, mean(single)), (mean(wide), single)]:
        assert_response(operation(a, b), operation(mean(a), mean(b)))
        assert_response(operation(b, a), operation(mean(b), mean(a)))


def test_broadcast_copies_share_their_noise():
    single = sb.StochasticLTI(-1, 1, N=1)
    difference = np.array([[1, -1]]) * (single * np.eye(2)) * np.ones((2, 1))
    assert difference.nstates == 2
    assert difference.h2_norm() < 1e-7


def test_rectangular_loop_with_both_feedthroughs():
    plant, other = system(0, p=3), system(1, n=2, p=2, m=3)
    ours, theirs = plant.feedback(other), mean(plant).feedback(mean(other))
    for name in "ABCD":
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-13)


def test_algebraic_loop_through_some_inputs():
    base = system(0, p=3, m=3)
    plant = sb.StochasticLTI(base.A, base.B, base.C, [[0, 0, 0], [0, 0, 0], [0.5, 0, 2]], N=base.N)
    assert_response(plant.feedback(), mean(plant).feedback(np.eye(3)))


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("connect", [*OPERATIONS, ct.feedback])
def test_gramian_under_shared_correlated_noise(connect, sparse):
    K = np.array([[1.0, 0.6], [0.6, 2.0]])
    a, b = system(0, mass=True, sparse=sparse, covariance=K), system(1, n=3, covariance=K)
    ordered = (b, a) if connect is operator.mul else (a, b)
    N = [la.block_diag(*pair) for pair in zip(*map(explicit_noise, ordered), strict=True)]
    expected = kronecker_gramian(connect(mean(a), mean(b)), N, K)
    assert_allclose(connect(a, b).gramian(), expected, atol=1e-10)


def test_a_linear_operand_takes_the_covariance_of_the_other():
    K = np.array([[1.0, 0.6], [0.6, 2.0]])
    plant, linear = system(0, covariance=K), system(1, noises=0)
    for result in (plant * linear, linear * plant, mean(linear) + plant, linear.feedback(plant)):
        assert_array_equal(result.covariance, K)


def test_independent_noises():
    K = np.array([[1.0, 0.6], [0.6, 2.0]])
    a = system(0, covariance=K, name="a", inputs=["p", "q"])
    b = system(1, n=3, noises=1, sparse=True, mass=True)
    first, second = sb.independent(a, b)
    assert (first.nnoises, second.nnoises) == (3, 3)
    assert (first.name, first.input_labels) == ("a", ["p", "q"])
    assert all(map(sp.issparse, second.N))
    assert_allclose(second.gramian(), b.gramian(), atol=1e-12)
    N = [la.block_diag(M, np.zeros((3, 3))) for M in a.N]
    N += [la.block_diag(np.zeros((4, 4)), M) for M in explicit_noise(b)]
    expected = kronecker_gramian(mean(a) - mean(b), N, la.block_diag(K, 1))
    assert_allclose((first - second).gramian(), expected, atol=1e-10)


def test_norm_of_a_difference_is_the_error_bound():
    plant = sb.models.stochastic_heat(4)
    rom = plant.reduce_os(3)
    assert (plant - rom).h2_norm() == pytest.approx(plant.error_bound(rom), rel=1e-7)


@pytest.mark.filterwarnings("ignore:The result is far off")
def test_paths_of_a_sum_are_the_sums_of_paths():
    a, b, time = system(0, mass=True), system(1, n=3), np.linspace(0, 1, 11)
    increments = 0.3 * np.random.default_rng(0).standard_normal((3, 10, 2))
    first, second, both = (
        it.simulate(time, 1, increments=increments).paths for it in (a, b, a - b)
    )
    assert_allclose(both, first - second, atol=1e-12)


def test_mass_matrix_is_kept():
    plant = system(0, sparse=True, mass=True)
    closed = plant.feedback(PARTNERS["statespace"])
    assert sp.issparse(closed.E)
    assert_array_equal(dense(closed.E), la.block_diag(dense(plant.E), np.eye(3)))
    assert system(0).feedback(PARTNERS["statespace"]).E is None


def test_dense_systems_stay_dense():
    plant, other = system(0, mass=True), PARTNERS["statespace"]
    for result in (2 * plant, plant + 1, plant * other, plant.feedback(), plant.feedback(other)):
        matrices = (result.A, result.B, result.C, result.D, result.E, *result.N)
        assert not any(map(sp.issparse, matrices))


def test_large_systems_stay_sparse():
    plant = sb.models.stochastic_heat(100)  # B is a dense array with 100 nonzeros
    n, lag = plant.nstates, ct.ss(-1, 1, 1, 0)
    sensor = np.eye(1, n, 5)
    tracemalloc.start()
    results = [
        -plant,
        plant + 1,
        plant - plant,
        plant * lag,
        lag * plant,
        plant[::2, :],
        plant.feedback(sensor),
        plant.feedback(lag * sensor),
        (plant * sensor).feedback(),
        (sensor * plant).feedback(3),
        plant * (sensor * plant),
    ]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n**2 * 8 / 10
    for result in results:
        assert all(map(sp.issparse, (result.A, *result.N)))
        assert result.A.nnz < 3 * plant.A.nnz
        assert result.noutputs == 1 or sp.issparse(result.C)
    assert (plant.feedback(sensor).A - plant.A).nnz == 100


def test_a_loop_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(_machine, "memory", lambda: 2**30)
    n = 20000
    plant = sb.StochasticLTI(-sp.eye_array(n), np.ones(n), np.ones(n), N=[])
    with pytest.raises(sb.StochbilinError, match=r"4e\+08 matrix entries.*Reduce the system"):
        plant.feedback(2)
    assert plant.feedback(ct.tf(1, [1, 1])).A.nnz == 3 * n + 1


def test_the_output_remains_the_state():
    plant = sb.models.stochastic_heat(3)
    for result in (plant * 2, plant.feedback(np.ones(9)), plant[:, 0], plant + 0):
        assert "C" not in [line[0] for line in str(result).splitlines()]


def test_systems_without_states():
    empty = sb.StochasticLTI(
        np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((2, 0)), GAIN, N=[None] * 2
    )
    assert_response(empty * system(0), GAIN * mean(system(0)))
    assert_allclose(empty.feedback().D, la.solve(np.eye(2) + GAIN, GAIN))
    assert (empty + empty)[0, 1].D == -2


def test_operands_are_unchanged_and_not_shared():
    plant, gain = system(0, n=2, p=None), GAIN.copy()
    result = gain * plant
    gain[:] = 0
    assert_array_equal(result.C, GAIN)
    assert_array_equal(plant.A, system(0, n=2, p=None).A)


def test_labels_survive_where_they_keep_their_meaning():
    names = {"inputs": ["f", "g"], "outputs": ["p", "q"], "states": list("abcd")}
    plant = system(0, name="plant", **names)
    controller = ct.ss(PARTNERS["statespace"], inputs=["e", "d"], outputs=["v", "w"])
    u, y = ["u[0]", "u[1]"], ["y[0]", "y[1]"]

    def labels(result):
        return result.input_labels, result.output_labels

    for result in (-plant, 2 * plant, plant / 2, 1 - plant, plant + GAIN, plant.feedback(GAIN)):
        assert labels(result) == labels(plant)
        assert result.state_labels == plant.state_labels
        assert result.name != "plant"
    for result in (plant - plant, system(1) + plant, plant.feedback(controller)):
        assert labels(result) == labels(plant)
    assert labels(plant * controller) == (["e", "d"], ["p", "q"])
    assert labels(controller * plant) == (["f", "g"], ["v", "w"])
    assert labels(plant * GAIN) == (u, ["p", "q"])
    assert labels(GAIN * plant) == (["f", "g"], y)
    assert labels(plant + controller) == (u, y)


@pytest.mark.parametrize(
    "key",
    [(0, 1), (slice(None), 0), ([2, 0], slice(1, None)), ("r", "f"), (["q", 0], ["g", "f"])],
    ids=str,
)
@pytest.mark.parametrize("sparse", [False, True])
def test_indexing_as_in_control(key, sparse):
    names = {"name": "plant", "inputs": ["f", "g"], "outputs": ["p", "q", "r"]}
    plant = system(0, p=3, sparse=sparse, mass=True, **names)
    ours, theirs = plant[key], mean(plant)[key]
    assert_response(ours, theirs)
    for attribute in ("name", "input_labels", "output_labels"):
        assert getattr(ours, attribute) == getattr(theirs, attribute)
    assert_allclose(explicit_noise(ours), explicit_noise(plant))


def test_negative_and_array_indices():
    plant = system(0, p=None)
    assert plant[-1, np.int64(0)].output_labels == ["y[3]"]
    assert_array_equal(dense(plant[np.array([3, 1]), range(2)].C), np.eye(4)[[3, 1]])


def test_projection_lasts_while_the_state_equation_does():
    plant = sb.models.stochastic_heat(3)
    rom = plant.reduce_os(2)
    assert plant[0, :].error_bound(rom[0, :], of="state") == pytest.approx(plant.error_bound(rom))
    assert (2 * rom).projection is rom.projection
    assert (rom * 2).projection is None


@pytest.mark.parametrize(
    ("key", "message"),
    [
        (0, "two indices"),
        ("ab", "two indices"),
        ((0, 0, 0), "two indices"),
        ((2, 0), "out of range for 2 outputs"),
        ((0, -3), "out of range for 2 inputs"),
        (("speed", 0), r"No output has the label 'speed'. The labels are y\[0\], y\[1\]"),
        ((0.5, 0), "index or label"),
        (([True, False], 0), "index or label"),
        (([0, "y[0]"], 0), "an output twice"),
        ((0, slice(2, None)), "none of the 2 inputs"),
        ((slice("y[0]", None), 0), "cannot be sliced"),
    ],
)
def test_bad_indices(key, message):
    with pytest.raises(sb.StochbilinError, match=message):
        system(0)[key]


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (ct.ss(-0.5, 1, 1, 0, dt=0.1), "dt=0.1"),
        (ct.tf(1, [1, 0.5], True), "dt=True"),
        (ct.tf([1, 0], 1, name="lead"), "lead is improper"),
        (ct.tf([[[1], [1, 0]], [[1], [1]]], [[[1, 1], [1]], [[1], [1]]]), "improper"),
        (ct.tf([np.nan], [1, 1]), "NaN"),
        (ct.frd(ct.tf(1, [1, 1]), [1.0, 2.0]), "FrequencyResponseData"),
        (sb.BilinearSystem(-1, 1, N=1), "cannot be connected to a BilinearSystem"),
        (1j, "complex"),
        (np.nan, "NaN"),
        ([[1, 2], [3]], "ragged"),
        (np.ones((2, 2, 2)), "must be a matrix"),
        (np.ones((3, 3)), "3 outputs"),
        (system(1, noises=1), r"2 and 1 noises|1 and 2 noises"),
        (system(1, covariance=2 * np.eye(2)), r"covariance.*independent\(a, b\)"),
    ],
)
def test_bad_operands(other, message):
    for connect in (*OPERATIONS, ct.feedback):
        with pytest.raises(sb.StochbilinError, match=message) as caught:
            connect(system(0), other)
        assert isinstance(caught.value, ValueError)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda plant: plant / 0, "must not be zero"),
        (lambda plant: plant / GAIN, "divisor must be a number"),
        (lambda plant: plant / plant, "divisor must be a number"),
        (lambda plant: plant * 1e300 * 1e300, "overflow"),
        (lambda plant: plant.feedback(1, "+"), "sign must be a number"),
        (lambda plant: plant.feedback(1, np.inf), "sign contains inf"),
        (lambda plant: plant.feedback(None), "real numbers"),
        (lambda plant: plant[0, :].feedback(), "other must have 1 input and 2 outputs"),
        (lambda plant: sb.independent(plant, mean(plant)), "b must be a StochasticLTI"),
    ],
)
def test_other_refusals(call, message):
    with pytest.raises(sb.StochbilinError, match=message):
        call(system(0))


@pytest.mark.parametrize(
    "call", [lambda it: it + "a", lambda it: None * it, lambda it: 1 / it, list]
)
def test_foreign_operations_raise_type_errors(call):
    with pytest.raises(TypeError):
        call(system(0))


@pytest.mark.parametrize("D", [[[1.0]], [[49.0]], GAIN])
def test_singular_loops(D):
    plant = sb.StochasticLTI(-np.eye(len(D)), np.eye(len(D)), None, D, N=[])
    with pytest.raises(sb.StochbilinError, match="not well posed"):
        plant.feedback(la.inv(D), sign=1)


def test_well_posedness_does_not_depend_on_units():
    units = np.diag([1e-12, 1e12])
    plant = units * system(0) * np.linalg.inv(units)
    closed = np.linalg.inv(units) * plant.feedback() * units
    assert_response(closed, mean(system(0)).feedback(np.eye(2)))
