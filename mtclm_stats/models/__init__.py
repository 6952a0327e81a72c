"""The model classes, which say what tasks a model has, and the calls that lead from them to results."""
