"""Chooses the checks of `check_fit`, runs them, and says whether a failure matters."""
