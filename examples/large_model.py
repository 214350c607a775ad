"""Reduce a heat equation with 90,000 states, for its whole state and for one sensor."""

import argparse

import numpy as np

import stochbilin as sb


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", type=int, default=300, help="points on a side; up to 1000")
    plant = sb.models.stochastic_heat(parser.parse_args(arguments).grid)
    print(repr(plant), flush=True)

    # The whole state: the one-sided method needs only a low-rank factor of P.
    field = plant.reduce_os(25)
    norm, bound = np.sqrt(plant.gramian_eigenvalues().sum()), plant.error_bound(field)
    print(f"Whole state, {field.nstates} states: error bound {bound / norm:.1e} of the H2 norm")

    # One output: balanced truncation also asks what the sensor sees, and needs fewer states.
    sensor = sb.StochasticLTI(plant.A, plant.B, np.ones(plant.nstates) / plant.nstates, N=plant.N)
    mean = sensor.reduce_bt(8)
    share = sensor.error_bound(mean) / sensor.h2_norm()
    print(f"Mean temperature, {mean.nstates} states: error bound {share:.1e} of the H2 norm")
    return bound / norm, share


if __name__ == "__main__":
    main()
