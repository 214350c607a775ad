"""Model files. Readers list variables lazily, so only those of the model are ever decoded."""
