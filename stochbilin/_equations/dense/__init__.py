"""Lyapunov and Sylvester equations and stability, from a Schur form."""
