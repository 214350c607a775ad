"""The methods that read and write files."""

from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import scipy.sparse as sp

from .._errors import InputError, warn
from .._reduction.projection import Projection
from .arguments import CHECKED_MASS, require_invertible
from .system import System

_CLASSES = ("StochasticLTI", "BilinearSystem")


class WithFiles(System):
    @classmethod
    def load(
        cls, path: str | PathLike[str], *, N: Any = None, names: Mapping[str, Any] | None = None
    ) -> Self:
        """Read a system from a MAT-file (v4 to v7.3), an .npz archive or a Matrix Market set.

        The file needs A and B, and may have C, D, E and N, at its top level or in one struct.
        N is a cell, a stack, blocks side by side, or N1, N2, … Nothing is executed or unpickled.

        Parameters
        ----------
        path : str or path-like
            The file. For Matrix Market: a folder, the stem of a set, or one of its files.
        N : array_like or sequence, optional
            As in the constructor. It replaces the file's N; ``[]`` gives a linear system.
        names : dict, optional
            The variables to use, as in ``{"A": "Af"}`` or ``{"A": "plant.A"}``. The keys are "A"
            to "E", "N" (which also takes a list), "covariance" and "dt". None ignores a variable.

        Returns
        -------
        StochasticLTI or BilinearSystem

        Raises
        ------
        StochbilinError
            If the file is damaged, ambiguous, too large, in discrete time, or saved by the other
            class or in a newer format. For a missing file it is also a `FileNotFoundError`.

        Warns
        -----
        UserWarning
            If the file has no N and none is passed, or no E but an unused M or mass that fits.

        Examples
        --------
        >>> np.savez("model.npz", Af=-np.eye(2), B=[1, 0], N1=np.eye(2))
        >>> sb.StochasticLTI.load("model.npz", names={"A": "Af"})
        <StochasticLTI sys[...]: 2 states, 1 input, 2 outputs, 1 noise>
        """
        from .._io import failures, reader

        file = failures.checked_path(path)
        record, notes = reader.read(file, _CLASSES[cls._bilinear], names, N)
        try:
            system = cls(**record.matrices)
            system._inherit(record.name, **record.labels)
            if system.E is not None and system.nstates > CHECKED_MASS:
                require_invertible(system.E)
        except InputError as error:
            raise InputError(f"Cannot load {file}. {error}") from None
        D = record.matrices["D"]
        if D is not None and D.shape == system.D.shape == (1, 1):  # a zero keeps sign and storage
            D = sp.csr_array(D, copy=True) if sp.issparse(D) else D.copy()
            system._matrices = replace(system._matrices, D=D)
        if record.steps and record.fingerprint == system._fingerprint:
            system._projection = Projection(record.steps)
        for note in notes:
            warn(note)
        return system

    def save(self, path: str | PathLike[str]) -> None:
        """Write the system so that `load` restores it exactly, with its labels and projection.

        An existing file is replaced only once the new one is complete.

        Parameters
        ----------
        path : str or path-like
            It ends in ``.npz``, or in ``.mat`` for plain MATLAB variables with N as a cell.

        Raises
        ------
        StochbilinError
            For another suffix. If the file cannot be written, it is also an `OSError`.

        Examples
        --------
        >>> sb.models.stochastic_heat(5).reduce_os(4).save("rom.mat")
        >>> sb.StochasticLTI.load("rom.mat").projection
        <Projection: 25 states to 4>
        """
        from .._io import failures, manifest, writer

        labels = self._given_labels()
        record = manifest.Record(_CLASSES[self._bilinear], vars(self._matrices), self.name, labels)
        if self._projection is not None:
            record = replace(record, fingerprint=self._fingerprint, steps=self._projection._steps)
        writer.write(failures.checked_path(path), record)
