"""Design an LQG controller on a reduced model, and check it on the full stochastic plant.

A heater on one edge of a plate holds the mean temperature against a draught on the noisy edge.
The design sees neither the noise nor most of the states, so the closed loop needs the check.
"""

import control as ct
import numpy as np

import stochbilin as sb


def plate(k=20):
    heat = sb.models.stochastic_heat(k)
    draught = heat.N[0].diagonal()  # not zero on the noisy edge
    return sb.StochasticLTI(
        heat.A,
        np.column_stack([heat.B, draught]),
        np.ones(k**2) / k**2,
        N=heat.N,
        name="plate",
        inputs=["heater", "draught"],
        outputs="temperature",
    )


def lqg(model, effort=1e-5, sensor_noise=1e-6):
    """Return the controller from the temperature to the heater, for negative feedback."""
    A, C, heater, draught = model.A, model.C, model.B[:, :1], model.B[:, 1:]
    K, _, _ = ct.lqr(A, heater, C.T @ C, effort)
    L, _, _ = ct.lqe(A, draught, C, 1, sensor_noise)
    return ct.ss(A - heater @ K - L @ C, L, K, 0)


def main():
    plant = plate()
    rom = plant.reduce_bt(6)
    print(repr(plant))
    print(f"reduced to {rom.nstates} states, with the error factor {plant.error_bound(rom):.2e}\n")

    controller = lqg(rom.to_statespace())
    to_heater = np.array([[1], [0]])
    loops = {"open loop": plant, "closed loop": plant.feedback(to_heater * controller)}

    time, results = np.linspace(0, 0.5, 101), {}
    for name, loop in loops.items():
        disturbed = loop["temperature", "draught"]
        step = disturbed.simulate(time, 1, samples=400, seed=1)
        results[name] = {
            "mean-square stable": disturbed.is_mean_square_stable(),
            "H2 norm from the draught": disturbed.h2_norm(),
            "after a step: mean": step.mean[0, -1],
            "after a step: deviation": step.std[0, -1],
        }
    print(f"{'':26}", *(f"{name:>12}" for name in results))
    for row in results["open loop"]:
        values = (column[row] for column in results.values())
        print(f"{row:26}", *(f"{v!s:>12}" if isinstance(v, bool) else f"{v:12.3g}" for v in values))
    return results


if __name__ == "__main__":
    main()
