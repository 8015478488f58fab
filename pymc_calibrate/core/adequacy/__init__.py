"""Discrepancies between a model and its data, as statistics that are refitted."""
