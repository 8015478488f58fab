"""The paper's algorithm, in plain NumPy, and the race of several starts around it."""
