"""The bounds on errors and states, one to a module."""
