"""Scalars that users think of after sampling."""
