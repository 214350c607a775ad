"""Inputs as functions of time, and the meshes on which they are integrated."""
