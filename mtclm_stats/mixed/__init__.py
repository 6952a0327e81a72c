"""Random intercepts on arrays: the marginal likelihood, and probabilities averaged over clusters."""
