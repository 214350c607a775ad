"""Inputs, noise, steppers and statistics."""
