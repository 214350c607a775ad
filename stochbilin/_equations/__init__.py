"""Generalized Lyapunov and Sylvester equations, and stability, on plain matrices."""
