"""A variable that may belong to the model is not dropped in silence, and messages are true."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from .test_support import A, B, E, assert_holds, load, refused, write_mat


def written(folder, variables, form="7"):
    if form == "npz":
        np.savez(folder / "m.npz", **variables)
        return folder / "m.npz"
    if form == "mtx":
        for name, M in variables.items():
            scipy.io.mmwrite(folder / f"m_{name}.mtx", M)
        return folder / "m"
    return write_mat(folder / "m.mat", variables, form)


@pytest.mark.parametrize("form", ["4", "6", "7.3", "npz", "mtx"])
@pytest.mark.parametrize("name", ["M", "m", "mass", "MASS", "MassMatrix"])
def test_an_unused_mass_matrix(tmp_path, form, name):
    path = written(tmp_path, {"A": A, "B": B, name: E}, form)
    with pytest.warns(UserWarning, match=f'has {name}, .*names={{"E": "{name}"}}'):
        assert load(path, N=[]).E is None
    assert_holds(load(path, N=[], names={"E": name}), E=E)
    assert load(path, N=[], names={"E": None}).E is None


@pytest.mark.parametrize(
    ("variables", "form"),
    [
        ({"s": {"A": A, "B": B, "M": E}}, "7"),
        ({"s": {"A": A, "B": B}, "M": E}, "7"),
        ({"A": A, "B": B, "E": [], "M": sp.csc_array(E)}, "7"),
        ({"A": A, "B": B, "M": E.diagonal()}, "7"),
        ({"A": A, "B": B, "M": sp.csc_array(E)}, "npz"),
    ],
)
def test_other_places_and_forms_of_a_mass(tmp_path, variables, form):
    with pytest.warns(UserWarning, match="has M, which is not used"):
        load(written(tmp_path, variables, form), N=[])


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"M": E, "E": E}, {}),
        ({"m": 2, "mass": "kg", "M": np.eye(2)}, {}),
        ({"M": E}, {"A": "M"}),
        ({"M": E}, {"N": ["M"]}),
        ({"M": E}, {"C": "s.M"}),
    ],
)
def test_what_is_no_unused_mass(tmp_path, variables, names):
    load(written(tmp_path, {"s": {"A": A, "B": B, "N": A} | variables}), names=names)


def test_a_variable_taken_for_another_role(tmp_path):
    path = written(tmp_path, {"A": A, "B": E, "N": A})
    for key, name in ["BA", "EA", "AB", "CB"]:
        error = refused(f"its {name} taken for {key} by names", path, names={key: name})
        assert "has no" not in str(error)
    assert_holds(load(path, names={"A": "A", "B": "A"}), A=A, B=A)
    with pytest.warns(UserWarning, match="its N taken for B"):
        load(path, names={"B": "N"})
    path = written(tmp_path, {"A": A, "B": B, "N1": A, "N_2": E, "N3": A})
    refused("N3, but its N_2 taken for E", path, names={"E": "N_2"})
    with pytest.warns(UserWarning, match="no N other than a number"):
        load(written(tmp_path, {"A": A, "B": B, "N": 20}))


def test_logical_sparse_matrices_as_matlab_writes_them(tmp_path):
    path = written(tmp_path, {"A": A, "B": sp.csc_array(np.ones((3, 2), bool))}, "6")
    as_bytes, as_doubles = (np.array([code, 6], np.int32).tobytes() for code in (2, 9))
    assert path.read_bytes().count(as_bytes) == 1
    path.write_bytes(path.read_bytes().replace(as_bytes, as_doubles))
    assert_holds(load(path, N=[]), B=np.ones((3, 2)))
