"""The records behind results: a fit's description, estimates, uncertainty and source; and prediction."""
