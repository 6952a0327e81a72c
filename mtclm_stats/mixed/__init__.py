"""Random intercepts on arrays: the marginal likelihood, its maximum, and probabilities averaged over clusters."""
