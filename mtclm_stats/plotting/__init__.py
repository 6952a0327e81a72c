"""Plots. `views` turns results into tables; the other modules draw tables, and import matplotlib."""
