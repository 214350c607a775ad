"""MAT-files and NumPy archives as other programs write them."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import stochbilin as sb
from stochbilin._io.failures import Budget
from stochbilin._io.reader import opened

from ..data import shared
from .test_support import A, B, C, D, E, N, assert_holds, cell, load, refused, write_mat

MODEL = {"A": A, "B": B, "C": C, "D": D, "E": E}
NUMBERED = {"N1": N[0], "N2": N[1]}


@pytest.fixture(params=["4", "6", "7", "7.3"])
def any_mat(request, tmp_path):
    return lambda **variables: write_mat(tmp_path / "m.mat", variables, request.param)


@pytest.fixture(params=["6", "7", "7.3"])
def nested_mat(request, tmp_path):
    return lambda **variables: write_mat(tmp_path / "m.mat", variables, request.param)


@pytest.fixture
def mat(tmp_path):
    return lambda **variables: write_mat(tmp_path / "m.mat", variables)


@pytest.mark.parametrize("case", [str.upper, str.lower])
@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array])
def test_top_level_in_either_case(any_mat, case, storage):
    variables = {case(key): storage(M) for key, M in (MODEL | NUMBERED).items()}
    system = load(any_mat(**variables, note="rail", z=np.array([[1j]]), n=3))
    assert_holds(system, **MODEL, N=N)
    assert sp.issparse(system.A) == (storage is sp.csc_array)


def test_inside_a_struct(nested_mat):
    model = {"x": np.array([[1j]]), **MODEL, "N": cell(*N), "options": {"a": 1}}
    path = nested_mat(a=0.5, b=2, settings={"A": 1}, plant=model, log=cell("x", cell(1)))
    assert_holds(load(path), **MODEL, N=N)


def test_two_structs_need_a_choice(nested_mat):
    path = nested_mat(full={"A": A, "B": B, "N": N[0]}, rom={"A": -1, "B": 2, "N": 0.5})
    refused("Several structs hold a model: full, rom", path)
    assert_holds(load(path, names={"A": "rom.A"}), A=[[-1]], B=[[2]], N=[[[0.5]]])


@pytest.mark.parametrize(
    "stored",
    [
        cell(*N),
        cell(*N).T,
        cell(sp.csc_array(N[0]), N[1]),
        np.stack(N, axis=2),
        np.stack(N),
        np.hstack(N),
        sp.csc_array(np.hstack(N)),
    ],
)
def test_forms_of_n(nested_mat, stored):
    assert_holds(sb.BilinearSystem.load(nested_mat(A=A, B=B, N=stored)), N=N)


def test_a_cube_follows_the_order_of_its_format(nested_mat, tmp_path):
    three = [*N, A / 9]
    assert_holds(load(nested_mat(A=A, B=B, N=np.stack(three, axis=2))), N=three)
    np.savez(tmp_path / "m.npz", A=A, B=B, N=three)
    assert_holds(load(tmp_path / "m.npz"), N=three)


@pytest.mark.parametrize(("pattern", "first"), [("N{}", 1), ("N_{}", 1), ("n{}", 0)])
def test_numbered_in_numeric_order(any_mat, pattern, first):
    many = [i * N[0] for i in range(11)]
    variables = {pattern.format(i): M for i, M in enumerate(many, first)}
    assert_holds(load(any_mat(A=A, B=B, **dict(sorted(variables.items())))), N=many)


def test_empty_entries_of_a_cell_are_zero(nested_mat):
    path = nested_mat(A=A, B=B, N=cell(np.zeros((0, 0)), N[1], 0))
    assert_holds(load(path), N=[0 * A, N[1], 0 * A])


def test_one_state(mat):
    system = sb.BilinearSystem.load(mat(A=-1, B=[[1], [2]], C=[[3, 4]], N=[[0.5, 0.25]], n=1))
    assert_holds(system, B=[[1, 2]], C=[[3], [4]], N=[[[0.5]], [[0.25]]])


def test_shorthands(any_mat):
    empty = np.zeros((0, 0))
    assert_holds(load(any_mat(A=A, B=B, C=C, D=0, N=N[0])), D=np.zeros((2, 2)))
    system = load(any_mat(A=A, B=B, C=empty, D=empty, E=empty, N=empty))
    assert_holds(system, C=np.eye(3), D=np.zeros((3, 2)), N=[])
    assert system.E is None
    for storage in (np.asarray, sp.csc_array):
        system = load(any_mat(A=A, B=storage(B[:, :1].T), C=storage(C[:1].T), N=N[0]))
        assert_holds(system, B=B[:, :1], C=C[:1])


def test_shorthands_in_an_archive(tmp_path):
    np.savez(tmp_path / "m.npz", a=A, b=B[:, 0], c=[], d=0, e=[], n=[], other=np.array([{}]))
    assert_holds(load(tmp_path / "m.npz"), B=B[:, :1], C=np.eye(3), D=np.zeros((3, 1)), N=[])


def test_integers_and_logicals_become_floats(nested_mat):
    mask = sp.csc_array(np.eye(2, dtype=bool))
    system = load(nested_mat(A=-np.eye(2, dtype=np.int16), B=np.uint8([[16], [1]]), E=mask, N=0))
    np.testing.assert_allclose(system.gramian(), [[128, 8], [8, 0.5]])


@pytest.mark.parametrize("storage", [np.asarray, sp.csc_array])
def test_complex_is_refused(any_mat, storage):
    refused("A is complex", any_mat(A=storage(A * 1j), B=B, N=N[0]))


def test_unrelated_variables_with_our_letters(mat):
    path = mat(A=A, B=B, **NUMBERED, a=0.1, b="text", c={"x": 1}, d=7, e=2.7, n=3, N=20, n1=5)
    assert_holds(load(path), A=A, B=B, C=np.eye(3), D=np.zeros((3, 2)), N=N)


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ({"a": 2 * A}, "both A and a, and they differ"),
        ({"N": N[0], "n": N[1]}, "both N and n"),
        ({"N": N[0], "N1": N[0]}, "both N and N1"),
        ({"N1": N[0], "N_1": N[1]}, "both N1 and N_1"),
        ({"N1": N[0], "N3": N[1]}, "N3, but no N2"),
        ({"N2": N[1]}, "N2, but no N1"),
        ({"Ts": 0.1}, "Ts = 0.1.*discrete"),
        ({"Ts": -1}, "discrete"),
        ({"dt": True}, "dt = 1.*discrete"),
        ({"N": np.vstack(N)}, r"N must hold 3×3 matrices.*\(6, 3\)"),
        ({"N": 0.5}, "N must hold 3×3"),
        ({"N": cell(*N, *N).reshape(2, 2)}, "one row or column"),
        ({"N": cell(N[0], "x")}, r"N\{2\} must be a matrix, but is text"),
        ({"N": cell(N[0], D)}, r"N\{2\} must be 3×3"),
        ({"A": B}, "A must be square"),
        ({"A": A * np.nan}, "A contains NaN"),
        ({"B": B.T}, "B must have one row per state"),
        ({"C": C.T}, "C must have one column per state"),
        ({"D": 1}, "D must be 3×2"),
        ({"E": 210e9}, "E must be 3×3.*'E': None"),
        ({"E": np.zeros((3, 3))}, "E is zero"),
        ({"E": np.diag([1, 1, 0]), "N": A}, r"Cannot load .* N\[0\] acts in an algebraic equation"),
    ],
)
def test_ambiguous_or_wrong(mat, extra, message):
    refused(message, mat(**{"A": A, "B": B} | extra))


def test_equal_spellings_and_zero_sampling_time(mat):
    assert_holds(load(mat(A=A, a=sp.csc_array(A), B=B, N=N[0], Ts=0)), A=A)


def test_a_large_singular_mass_matrix(mat):
    identity = sp.eye_array(30_002, format="csc")
    mass = sp.block_diag([np.ones((2, 2)), identity[2:, 2:]])
    system = load(mat(A=-identity, B=identity[:, :1], E=mass), N=[])
    assert (system.nstates, system.A.nnz, system.noutputs) == (30_001, 30_001, 30_002)


def test_missing_matrices(mat):
    refused("no A. It holds: B, M", mat(B=B, M=A))
    refused("no B. It holds: A", mat(A=A))


@pytest.mark.parametrize("cls", [sb.StochasticLTI, sb.BilinearSystem])
def test_no_n_is_linear_with_a_warning(mat, cls):
    with pytest.warns(UserWarning, match="no N.*linear.*A, B, Noise") as caught:
        system = cls.load(mat(A=A, B=B, Noise=N[0]))
    assert caught[0].filename == __file__
    assert not any(M.any() for M in system.N)


def test_n_supplies_and_overrides(mat):
    path = mat(A=A, B=B, N="unreadable")
    assert_holds(load(path, N=N[1]), N=N[1:])
    assert_holds(sb.BilinearSystem.load(path, N={1: N[1]}), N=[0 * A, N[1]])


def test_names(mat):
    path = mat(Af=A, A=2 * A, B=B, C=E, G1=N[0], G2=N[1], K=2 * np.eye(2), dt=0.1, E="modulus")
    names = {"A": "Af", "E": "C", "N": "G", "covariance": "K", "dt": None}
    assert_holds(load(path, names=names), A=A, C=np.eye(3), E=E, N=N, covariance=2 * np.eye(2))
    assert_holds(load(path, names=names | {"N": ["G2", None]}), N=[N[1], 0 * A])
    refused("no Cf, given for C", path, names=names | {"C": "Cf"})
    refused("no H, given for N", path, names=names | {"N": "H"})
    refused("key 'Af'", path, names={"Af": "A"})
    refused("key 'covariance'", path, sb.BilinearSystem, names={"covariance": "K"})
    for bad in (["A"], {"A": None}, {"C": 1}, {"C": ["A"]}, {"N": [""]}):
        refused("names.* must be", path, names=bad)


@pytest.mark.parametrize(
    "name",
    [f"slicot/{name}" for name in ("building", "CDplayer", "iss", "pde")]
    + ["rail/rail_371", "rail/rail_20209"],
)
def test_published_models(name):
    path = shared(f"{name}.mat")
    system, stored = load(path, N=[]), scipy.io.loadmat(path)
    for key in set("ABCE") & set(stored):
        assert abs(getattr(system, key) - stored[key].astype(float)).max() == 0


@pytest.mark.parametrize("n", [371, 1357, 5177])
def test_finite_element_pieces_need_names(n):
    path = shared(f"rail/ODE_unit_matrices_{n}.mat")
    refused("no A. It holds: M, S, M_GAMMA, B", path)
    system = load(path, names={"A": "S", "E": "M", "B": "B_0", "N": "M_GAMMA_"})
    assert (system.nstates, system.ninputs, system.nnoises) == (n, 1, 7)


def test_version_73_as_matlab_writes_it():
    arrays, cells, sparse, structs = (
        shared(f"mat73/v73_{name}.mat") for name in ("array", "cell", "sparse", "struct")
    )
    system = load(arrays, names={"A": "a2x2", "B": "a1x2", "E": "empty", "N": "a2x2x2"})
    assert_holds(system, A=[[1, 3], [4, 2]], B=[[1], [2]])
    assert system.nnoises == 2
    names = {"A": "sparse_random", "B": "sparse_random"}
    assert_holds(load(sparse, names=names, N=[]), A=[[0, 6, 0], [8, 0, 1], [0, 0, 9]])
    refused("complex", sparse, names=names | {"N": "sparse_complex"})
    system = load(sparse, names={"A": "sparse_eye", "B": "sparse_zeros"}, N=[])
    assert_holds(system, A=np.eye(20), B=np.zeros((20, 20)))
    for name, n in [("sparse_logical", 5), ("sparse_empty", 0)]:
        assert_holds(load(sparse, names={"A": name, "B": name}, N=[]), A=np.eye(n))
    assert_holds(load(structs, names={"A": "s.a", "C": None}, N=[]), A=[[1]], B=[[1, 2]])
    refused("array of structs", structs, names={"A": "s2.a", "B": "s.b"})
    with opened(cells, "A", Budget()) as contents:
        _, number, text, inner = (entry.read() for entry in contents.variables["cell"]().read())
        assert (number, text, inner[1].read()) == (2.01, "string", "string2")
