"""Timing, memory and the rows of the report."""

import gc
import subprocess
import sys
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from stochbilin._machine import cores

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def timed(function, repeats=3):
    """Return the shortest time of some calls, and the last result."""
    best = float("inf")
    for _ in range(repeats):
        result = None
        gc.collect()
        start = time.perf_counter()
        result = function()
        best = min(best, time.perf_counter() - start)
    return best, result


def at_its_best(*variants, repeats=1):
    """Time a peer with its quickest variant, on one BLAS thread and on all."""
    runs = []
    for function in variants:
        for threads in {1, cores()}:
            with threadpool_limits(threads):
                runs.append(timed(function, repeats))
    return min(runs, key=lambda run: run[0])


def in_new_process(code, environment=None):
    """Run code that prints numbers. Return them, and the process's peak memory in GiB."""
    report = "\nprint([s for s in open('/proc/self/status') if 'VmHWM' in s][0].split()[1])"
    done = subprocess.run(
        [sys.executable, "-c", code + report],
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        env=environment,
    )
    *numbers, peak = map(float, done.stdout.split())
    return numbers, peak / 2**20


def heading(title):
    print(f"\n### {title}\n\n| Task | Ours | Reference | Ratio | Target |\n|---|---|---|---|---|")


def row(task, ours, reference="", ratio="", target=""):
    print(f"| {task} | {ours} | {reference} | {ratio} | {target} |", flush=True)


def faster(task, ours, peer, theirs, target):
    row(task, f"{ours:.3g} s", f"{peer}: {theirs:.4g} s", f"{theirs / ours:.3g}× faster", target)


def costs(task, ours, unit, theirs, target):
    row(task, f"{ours:.3g} s", f"{unit}: {theirs:.3g} s", f"{ours / theirs:.3g}× the time", target)
