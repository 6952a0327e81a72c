"""The spike-and-slab posterior of `fit_bayes`: its chains, diagnostics, credible sets and results."""
