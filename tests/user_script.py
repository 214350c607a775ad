"""A user's script for mypy, which must accept `right` and reject each call in `wrong`."""

from concurrent.futures import ThreadPoolExecutor
from typing import assert_type

import control as ct
import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

import stochbilin as sb


def right() -> None:
    plant = sb.StochasticLTI(-sp.diags_array([1.0, 2, 3]), [1, 1, 1], N=[np.eye(3) / 4, None])
    tank = sb.BilinearSystem(-1, [[1, 0]], N={"valve": 0.5}, inputs=["heat", "valve"])
    time = np.linspace(0, 1, 11)

    rom = assert_type(plant.reduce_os(2), sb.StochasticLTI)
    roms = assert_type(plant.reduce_bt([1, 2], solver="dense"), list[sb.StochasticLTI])
    assert_type(plant.reduce_bt(tol=0.1, horizon=1.0), sb.StochasticLTI)
    assert_type(tank.reduce_h2(range(1, 2), gamma="auto"), list[sb.BilinearSystem])
    assert_type(plant.gramian("cf"), NDArray[np.float64])
    assert_type(plant.error_bound(rom, time, np.sin, of="state"), float)
    assert_type(tank.error_bound(tank, time, 1, gamma="best"), float)
    assert_type(plant.simulate_error(rom, time, 1, samples=2), sb.SimulatedError)
    assert_type(plant.simulate_error(roms, time, 1, samples=2), list[sb.SimulatedError])
    assert_type((plant * 2 - rom)[0, :].feedback(ct.tf(1, [1, 1])), sb.StochasticLTI)
    with ThreadPoolExecutor() as pool:
        ensemble = plant.simulate(time, 1, noise=sb.CompoundPoisson(50), executor=pool, seed=1)
    assert_type(ensemble.step_error, float)


def wrong(plant: sb.StochasticLTI, tank: sb.BilinearSystem) -> None:
    plant.error_bound(plant, of="stat")  # type: ignore[arg-type]
    plant.error_bound([plant])  # type: ignore[arg-type]
    plant.gramian("p")  # type: ignore[arg-type]
    plant.reduce_os(2.5)  # type: ignore[call-overload]
    plant.reduce_bt(2, solver="sparse")  # type: ignore[call-overload]
    plant.reduce_h2(2, horizon=1.0)  # type: ignore[call-overload]
    plant.reduce_os([1, 2]).simulate([0, 1])  # type: ignore[attr-defined]
    plant.simulate([0, 1], method="euler")  # type: ignore[arg-type]
    plant.simulate([0, 1], executor=2)  # type: ignore[arg-type]
    plant.simulate({0, 1})  # type: ignore[arg-type]
    tank.reduce_os(1, gamma="best")  # type: ignore[call-overload]
    tank.simulate_error(tank, [0, 1], samples=10)  # type: ignore[call-overload]
    sb.StochasticLTI(None, 1, N=[])  # type: ignore[arg-type]
