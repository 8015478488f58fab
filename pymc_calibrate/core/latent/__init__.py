"""Integrating out random effects."""
