"""Repeating a fit on resampled rows."""
