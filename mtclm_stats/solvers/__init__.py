"""Solvers. Each module's `solve` maps a problem, a penalty, a start and options to a solution."""
