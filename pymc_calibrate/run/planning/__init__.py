"""Reads the rules, truths and ranges of a plan, and runs it."""
