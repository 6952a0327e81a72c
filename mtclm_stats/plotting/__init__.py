"""Figures. These modules import matplotlib, so results import them only when a plot is asked for."""
