"""Choosing a list of variables: the search behind `fit_select`, and stability selection."""
