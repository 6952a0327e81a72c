"""Tests of whole terms, of nested fits, and of the model's own assumptions."""

from mtclm_stats.inference.brant import proportional_odds
from mtclm_stats.inference.likelihood_ratio import LikelihoodRatio, likelihood_ratio
from mtclm_stats.inference.terms import shared_effects, wald_test_terms

__all__ = ["LikelihoodRatio", "likelihood_ratio", "proportional_odds", "shared_effects", "wald_test_terms"]
