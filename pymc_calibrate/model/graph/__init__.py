"""What a model's graph says: its variables, its density and its data."""
