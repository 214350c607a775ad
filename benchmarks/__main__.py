"""Run the benchmarks, or the groups named on the command line, and print Markdown tables."""

import argparse
import importlib
import platform
from importlib.metadata import version

from stochbilin._machine import GIB, cores, memory

GROUPS = (
    "dense",
    "lowrank",
    "kinds",
    "million",
    "scaling",
    "horizon",
    "montecarlo",
    "envelope",
    "files",
    "methods",
    "design",
)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)}")
groups = parser.parse_args().groups or GROUPS
if unknown := set(groups) - set(GROUPS):
    parser.error(f"unknown groups: {', '.join(unknown)}")

packages = ("numpy", "scipy", "control", "slycot", "rslab", "numba", "sdeint", "pymor", "diffrax")
print(f"{cores()} cores, {memory() / GIB:.0f} GiB, Python {platform.python_version()}")
print(", ".join(f"{name} {version(name)}" for name in packages))
for group in groups:
    importlib.import_module(f"benchmarks.{group}").main()
