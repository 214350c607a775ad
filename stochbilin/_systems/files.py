"""The methods that read and write files."""

from .base import System


class WithFiles(System):
    pass
