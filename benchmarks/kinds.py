"""Each kind of model at full size and with default settings, against a dense Schur form."""

import warnings
from functools import partial

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

import stochbilin as sb

from .measure import at_its_best, timed
from .plants import heat_cube, random_reaction, tridiagonal
from .residual import relative_residual

KINDS = {
    "Heat with a random reaction rate": partial(random_reaction, 100),
    "`convection_diffusion(60)`": partial(sb.models.convection_diffusion, 60),
    "Heat in a cube": partial(heat_cube, 32),
    "`mass_spring_chain(1000)`": partial(sb.models.mass_spring_chain, 1000),
    "`fokker_planck(60)`": partial(sb.models.fokker_planck, 60),
    "`burgers(100)`": partial(sb.models.burgers, 100),
    "`rc_ladder(100)`": partial(sb.models.rc_ladder, 100),
    "Tridiagonal, with N of full rank": partial(tridiagonal, 50_000),
}


def options_for(plant):
    return {"gamma": "auto"} if isinstance(plant, sb.BilinearSystem) else {}


def reduced_with_bound(plant):
    plant.is_mean_square_stable(**options_for(plant))
    rom = plant.reduce_bt(20, **options_for(plant))
    return plant.error_bound(rom)


def residual(plant):
    """Return that of P at the default tolerance, and at a γ like that of "auto"."""
    options = {"gamma": 2.0} if options_for(plant) else {}
    Z, gamma = np.ascontiguousarray(plant.gramian("cf", **options).T), options.get("gamma", 1.0)
    N = [sp.csr_array(M) / gamma for M in plant.N]
    return relative_residual(plant.A, N, plant.B / gamma, Z, plant.E)


def edge(plant):
    """Return the abscissa or the critical γ, marked if it comes with a bracket."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        value = plant.critical_gamma() if options_for(plant) else plant.spectral_abscissa()
    return f"{value:.7g}" + " (with a bracket)" * bool(caught)


def main():
    matrix = np.random.default_rng(0).standard_normal((2000, 2000))
    unit = at_its_best(lambda: la.schur(matrix))[0]
    print(f"\n### Kinds of model\n\nOne Schur form takes {unit:.3g} s.\n")
    print("| Model | States | Time | In Schur forms | ℰ | Residual of P | Abscissa or critical γ |")
    print("|---" * 7 + "|")
    for name, build in KINDS.items():
        plant = build()
        seconds, bound = timed(partial(reduced_with_bound, plant), 1)
        found = residual(plant)
        assert found <= 1e-8
        searching, value = timed(partial(edge, build()), 1)
        cells = f"{seconds:.3g} s | {seconds / unit:.2g} | {bound:.2g} | {found:.0e}"
        print(f"| {name} | {plant.nstates} | {cells} | {value}, in {searching:.2g} s |", flush=True)
