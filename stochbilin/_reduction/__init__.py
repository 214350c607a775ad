"""Bases, realizations and error bounds."""
