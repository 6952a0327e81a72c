"""The cumulative and the continuation-ratio family, whose likelihoods are both made of binary cuts at thresholds."""
