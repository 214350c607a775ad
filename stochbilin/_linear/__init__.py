"""The linear part (E, A, B, C, D) of a model: its modes, its gains, and grids that show them."""
