"""The Markov chains of `fit_bayes`, on arrays: their target, draws, diagnostics and credible sets."""
