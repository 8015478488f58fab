"""Labelled results, tables and plots: xarray and ArviZ, never PyMC."""
