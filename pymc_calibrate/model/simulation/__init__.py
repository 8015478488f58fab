"""The simulator that a model's graph implies."""
