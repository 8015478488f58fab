"""Reads the targets of `prediction_intervals`, and reports their intervals."""
