"""Scoring predictions against outcomes."""
