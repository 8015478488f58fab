"""Data from fixed noise."""
