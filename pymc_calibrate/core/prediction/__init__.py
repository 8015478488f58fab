"""Intervals for values that are random, and are simulated with the data."""
