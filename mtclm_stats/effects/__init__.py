"""The effects of variables, through whatever terms they enter."""
