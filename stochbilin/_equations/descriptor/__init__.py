"""Descriptor systems of index 1, whose algebraic variables are eliminated."""
