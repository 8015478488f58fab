"""Modes, refits and the shape of the observed likelihood."""
