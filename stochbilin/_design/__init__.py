"""Regulators and norms, from one Riccati equation."""
