"""Lyapunov and Sylvester equations of large sparse systems, solved in factored form."""
