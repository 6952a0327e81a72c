"""Plots. `views` turns a fit into tables; the other modules draw tables, and know nothing of models."""
