"""Calling and caching compiled code."""
