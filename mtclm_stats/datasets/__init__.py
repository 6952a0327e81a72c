"""Real and simulated data sets."""

from mtclm_stats.datasets.real import load_metabric, load_pdac, load_rand_health
from mtclm_stats.datasets.scenarios import SCENARIOS, Scenario, make_scenario

__all__ = ["SCENARIOS", "Scenario", "load_metabric", "load_pdac", "load_rand_health", "make_scenario"]
