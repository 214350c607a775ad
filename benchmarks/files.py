"""Loading a million sparse states, beside SciPy's reader."""

from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import scipy.io

import stochbilin as sb

from .measure import costs, heading, in_new_process, timed

READERS = {"ours": sb.StochasticLTI.load, "theirs": partial(scipy.io.loadmat, spmatrix=False)}


def first_load(reader, path):
    """Time the first call in a process, which must get its memory from the operating system."""
    call = f"timed(lambda: READERS[{reader!r}]({str(path)!r}), 1)"
    code = f"from benchmarks.files import *\nprint({call}[0])"
    return min(in_new_process(code)[0][0] for _ in range(3))


def main():
    heading("Files")
    plant = sb.models.stochastic_heat(1000)
    variables = {"A": plant.A, "B": plant.B, "N": plant.N[0]}
    with TemporaryDirectory() as folder:
        path = Path(folder) / "heat.mat"
        for kind, compressed in {"uncompressed": False, "compressed": True}.items():
            scipy.io.savemat(path, variables, do_compression=compressed)
            task = f"Loading a `.mat` of n = 10⁶, {kind}"
            costs(task, first_load("ours", path), "`loadmat`", first_load("theirs", path), "≤ 3")
            theirs = timed(partial(READERS["theirs"], path), 7)[0]
            ours, loaded = timed(partial(READERS["ours"], path), 7)
            assert (loaded.A != plant.A).nnz == (loaded.N[0] != plant.N[0]).nnz == 0
            costs("The same, repeated in one process", ours, "`loadmat`", theirs, "≤ 3")
