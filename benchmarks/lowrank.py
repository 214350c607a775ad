"""The low-rank solver against pyMOR's ADI, at a relative residual of 1e-8."""

from functools import partial

import numpy as np
import scipy.io
import scipy.sparse as sp
from pymor.core.logger import set_log_levels
from pymor.solvers.matrix_equations import adi
from pymor.solvers.matrix_equations.equations import LyapunovEquation

import stochbilin as sb

from .measure import DATA, at_its_best, costs, faster, heading, row, timed
from .million import splu_time
from .plants import heat_cube
from .rail import steel_rail
from .residual import relative_residual

TOL = 1e-8
SHIFTS = ("projection_shifts", "wachspress_shifts")


def pymor_adi(A, E, B, tol, shifts):
    equation = LyapunovEquation.from_matrices(A, E, B)
    return equation.solve_lr(adi.ADILyapunovSolver(adi_tol=tol, adi_shifts=shifts)).to_numpy()


def neumann_series(plant, shifts, tuned=True):
    """Sum the series of noiseless solves, each with its source compressed.

    Tuned, each term is only as accurate as the sum needs. Plain, each is solved to the tolerance.
    """
    A, E = sp.csc_matrix(plant.A), None if plant.E is None else sp.csc_matrix(plant.E)
    source, factors = plant.B, []
    allowed = TOL * np.linalg.norm(source.T @ source)
    budget = allowed / 2 if not plant.N else allowed / 8
    while True:
        values, vectors = np.linalg.eigh(source.T @ source)
        if np.linalg.norm(values) <= allowed / 2:
            return np.hstack(factors)
        budget = budget if tuned else TOL * values[-1] / 4
        source = source @ vectors[:, values > budget / 4]
        factors.append(pymor_adi(A, E, source, budget / values[-1], shifts))
        source = np.hstack([source[:, :0], *(N @ factors[-1] for N in plant.N if N.nnz)])
        touched = np.flatnonzero(source.any(axis=1))
        if len(touched) < source.shape[1]:
            narrow = np.zeros((len(source), len(touched)))
            narrow[touched] = np.linalg.qr(source[touched].T, mode="r").T
            source = narrow


def gramian_factor(plant):
    """Solve for a new system, which includes the proof of its stability."""
    fresh = sb.StochasticLTI(plant.A, plant.B, N=plant.N, E=plant.E)
    return fresh.gramian("cf", solver_tol=TOL).T


def compare(name, plant, peer, target):
    ours, Z = timed(lambda: gramian_factor(plant), 5)
    theirs, Y = at_its_best(*(partial(neumann_series, plant, shifts) for shifts in SHIFTS))
    for factor in (Z, Y):
        assert relative_residual(plant.A, plant.N, plant.B, factor, plant.E) <= TOL
    faster(name, ours, peer, theirs, target)
    if plant.N:
        theirs = at_its_best(partial(neumann_series, plant, SHIFTS[1], tuned=False))[0]
        faster(name, ours, "plain series", theirs, "")


def compare_with_splu(name, plant, target):
    ours, Z = timed(lambda: gramian_factor(plant), 1)
    assert relative_residual(plant.A, plant.N, plant.B, np.ascontiguousarray(Z)) <= TOL
    costs(name, ours, "one `splu` of A", splu_time(plant.A), target)


def main():
    set_log_levels({"pymor": "ERROR"})
    heading("Low-rank solver")
    series = "tuned series of pyMOR ADI solves"
    compare("Heat, n = 10⁴", sb.models.stochastic_heat(100), series, "≥ 20")
    compare_with_splu("Cube, n = 97336", heat_cube(46), "≤ 0.8")
    if not DATA.exists():
        row("Rail", f"needs {DATA.name}/rail")
        return
    for n, target in [(1357, ""), (5177, "≥ 10")]:
        compare(
            f"Rail, n = {n}", steel_rail(DATA / f"rail/ODE_unit_matrices_{n}.mat"), series, target
        )
    parts = scipy.io.loadmat(DATA / "rail/rail_20209.mat")
    linear = sb.StochasticLTI(parts["A"], sp.coo_array(parts["B"]).toarray(), N=[], E=parts["E"])
    compare("Linear rail, n = 20209", linear, "pyMOR ADI", "≥ 2")
