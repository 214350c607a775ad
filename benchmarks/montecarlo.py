"""Monte Carlo on the paper's experiment. Times are for 10⁵ paths, scaled from smaller runs."""

import os
import tempfile
import warnings
from concurrent.futures import ThreadPoolExecutor

import control as ct
import numpy as np
import sdeint
from threadpoolctl import threadpool_limits

import stochbilin as sb

from .measure import at_its_best, costs, faster, heading, in_new_process, row, timed

PATHS, STEPS = 10**5, 256
TIME = np.linspace(0, 1, STEPS + 1)
warnings.filterwarnings("ignore", "The result is far off")  # the paper's scheme, at its steps


def signal(t):
    return np.exp(-t / 2) * np.sin(10 * t)


def ours(system, samples=PATHS, repeats=1, method="implicit-euler", **options):
    options |= {"samples": samples, "seed": 0, "method": method}
    seconds, ensemble = timed(lambda: system.simulate(TIME, signal(TIME), **options), repeats)
    return seconds * PATHS / samples, ensemble


def agrees(mean, ensemble, samples):
    """Tell whether a peer's mean is ours within its sampling error."""
    return (
        np.linalg.norm(mean - ensemble.mean[:, 1:])
        < 4 * np.linalg.norm(ensemble.std) / samples**0.5
    )


def numpy_all_at_once(plant, samples):
    rng, h = np.random.default_rng(0), 1 / STEPS
    inverse = np.linalg.inv(np.eye(plant.nstates) - h * plant.A.toarray())
    x, means, deviations = np.zeros((plant.nstates, samples)), [], []
    for u in signal(TIME[:-1]):
        right = plant.N[0] @ x
        right *= np.sqrt(h) * rng.standard_normal(samples)
        right += x
        right += h * u * plant.B
        x = inverse @ right
        means.append(x.mean(axis=1))
        deviations.append(x.std(axis=1, mean=means[-1][:, None]))
    return np.array(means).T, np.array(deviations).T


def numpy_trapezoid(plant, samples, substeps):
    """Take the default scheme: the trapezoid rule on the deviation from the exact mean."""
    rng, h, I = np.random.default_rng(0), 1 / (STEPS * substeps), np.eye(plant.nstates)
    halves = np.linspace(0, 1, 2 * STEPS * substeps + 1)
    mean = ct.forced_response(plant.to_statespace(), halves, np.interp(halves, TIME, signal(TIME)))
    inverse, rows = np.linalg.inv(I - h / 2 * plant.A.toarray()), np.unique(plant.N[0].nonzero()[0])
    step = np.hstack([2 * inverse - I, inverse @ plant.N[0][:, rows]])
    (z, following), n = np.zeros((2, step.shape[1], samples)), plant.nstates
    means, deviations = [], []
    for k in range(STEPS * substeps):
        np.add(z[rows], mean.states[rows, 2 * k + 1, None], out=z[n:])
        z[n:] *= np.sqrt(h) * rng.standard_normal(samples)
        np.matmul(step, z, out=following[:n])
        z, following = following, z
        if (k + 1) % substeps == 0:
            shift = z[:n].mean(axis=1)
            means.append(mean.states[:, 2 * k + 2] + shift)
            deviations.append(z[:n].std(axis=1, mean=shift[:, None]))
    return np.array(means).T, np.array(deviations).T


def default_method(plant, euler):
    seconds, ensemble = ours(plant, method="auto")
    assert ensemble.step_error <= 0.01
    substeps = round(1 / (STEPS * ensemble.step))
    task = f"Heat to 1 %, {STEPS * substeps} steps"
    costs(task, seconds, f"{STEPS} implicit Euler steps", euler, "≤ 10")
    theirs, (mean, _) = at_its_best(lambda: numpy_trapezoid(plant, 4000, substeps))
    assert agrees(mean, ensemble, 4000)
    faster(task, seconds, "NumPy, same scheme and steps", theirs * PATHS / 4000, "≥ 15")


def by_sdeint(A, B, N, steps, samples):
    rng, grid, b = np.random.default_rng(0), np.linspace(0, 1, steps + 1), B[:, 0]
    for _ in range(samples):
        path = sdeint.itoEuler(
            lambda x, t: A @ x + b * signal(t),
            lambda x, t: (N @ x)[:, None],
            np.zeros(len(b)),
            grid,
            generator=rng,
        )
    assert np.abs(path).max() < 10


def explicit_form(rom):
    """Return the matrices for which Euler's explicit scheme is our implicit one.

    With them, the explicit peers are stable at our step, and exactly as accurate.
    """
    inverse = np.linalg.inv(np.eye(rom.nstates) - rom.A / STEPS)
    return inverse @ rom.A, inverse @ rom.B, inverse @ rom.N[0]


def diffrax_time(rom):
    """Return the time for 10⁵ paths and their statistics, at the best batch size, and the mean."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    A, B, N = map(jnp.asarray, explicit_form(rom))

    def path(key):
        drift = diffrax.ODETerm(lambda t, x, _: A @ x + B[:, 0] * jnp.exp(-t / 2) * jnp.sin(10 * t))
        noise = diffrax.ControlTerm(lambda t, x, _: N @ x, diffrax.UnsafeBrownianPath((), key))
        return diffrax.diffeqsolve(
            diffrax.MultiTerm(drift, noise),
            diffrax.Euler(),
            0.0,
            1.0,
            1 / STEPS,
            jnp.zeros(len(A)),
            saveat=diffrax.SaveAt(steps=True),
            max_steps=STEPS,
            adjoint=diffrax.ForwardMode(),
        ).ys

    @jax.jit
    def batch(keys):
        states = jax.vmap(path)(keys)
        mean = states.mean(axis=0)
        return mean, jnp.einsum("pti,ptj->tij", states - mean, states - mean)

    runs = []
    for size in (128, 512, 2048):
        keys = jax.random.split(jax.random.key(0), size)
        jax.block_until_ready(batch(keys))
        seconds, result = timed(lambda keys=keys: jax.block_until_ready(batch(keys)), 5)
        runs.append(seconds * PATHS / size)
    return min(runs), rom.C @ np.asarray(result[0]).T


def product_speedup():
    """Return how much two threads gain on plain matrix products."""
    M = np.random.default_rng(0).random((300, 300))

    def work(_):
        for _ in range(300):
            M @ M

    with threadpool_limits(1), ThreadPoolExecutor(2) as pool:
        return 2 * timed(lambda: work(0))[0] / timed(lambda: list(pool.map(work, range(2))))[0]


def startup():
    """Return the extra time of the first large run in a process: compiling, and then cached."""
    code = (
        "from benchmarks.montecarlo import *\nplant = sb.models.stochastic_heat(20)\n"
        "print((ours(plant, 256)[0] - ours(plant, 256)[0]) * 256 / PATHS)"
    )
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        return [in_new_process(code, environment)[0][0] for _ in range(2)]


def peak_memory(samples):
    run = f"ours(sb.models.stochastic_heat(20), {samples}, method='auto')"
    code = f"from benchmarks.montecarlo import *\n{run}"
    return in_new_process(code)[1]


def main():
    heading("Monte Carlo")
    plant = sb.models.stochastic_heat(20)
    roms = [plant.reduce_os(25), plant.reduce_bt(25)]
    ours(plant, 256)
    full, ensemble = ours(plant, repeats=2)
    seconds, (mean, _) = at_its_best(lambda: numpy_all_at_once(plant, 10**4))
    assert agrees(mean, ensemble, 10**4)
    faster("Heat, n = 400", full, "NumPy with a dense inverse", seconds * 10, "≥ 18")
    default_method(plant, full)
    steps = int(np.ceil(np.abs(np.linalg.eigvalsh(plant.A.toarray())).max() / 2 * 1.01))
    seconds = at_its_best(lambda: by_sdeint(plant.A, plant.B, plant.N[0], steps, 50))[0]
    faster("Heat, n = 400", full, f"sdeint, {steps} steps", seconds * PATHS / 50, "≥ 200")

    options = {"samples": PATHS, "method": "implicit-euler"}
    both = timed(lambda: plant.simulate_error(roms, TIME, signal(TIME), **options), 1)[0]
    costs("The errors of both reduced models", both, "the full model alone", full, "≤ 3")
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(2) as two:
        alone, paired = (ours(plant, 20_000, 3, executor=pool)[0] for pool in (one, two))
    target = f"≥ 1.6 (matrix products: {product_speedup():.2f})"
    faster("Heat, two threads", paired, "one thread", alone, target)

    small, ensemble = ours(roms[0], repeats=3)
    seconds = at_its_best(lambda: by_sdeint(*explicit_form(roms[0]), STEPS, 300))[0]
    faster("Reduced, r = 25", small, "sdeint", seconds * PATHS / 300, "≥ 100")
    seconds, mean = diffrax_time(roms[0])
    assert agrees(mean, ensemble, 2048)
    faster("Reduced, r = 25", small, "Diffrax, `jit` and `vmap`", seconds, "≥ 4")

    few, many = peak_memory(10**4), peak_memory(10**6)
    row(
        "Peak memory, 10⁶ paths",
        f"{many:.3f} GiB",
        f"10⁴ paths: {few:.3f} GiB",
        f"{many / few:.2f}×",
        "1",
    )
    row("Compiling the kernel, once", "{:.1f} s; from the cache {:.1f} s".format(*startup()))
