"""Whole units of work, for a thread or a remote worker."""
