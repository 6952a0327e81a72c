"""Data frames to arrays: formulas, outcome coding, column checks, and the state that prediction needs."""
