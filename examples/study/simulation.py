"""The simulation study."""

from methods import SELECTING, SIMULATION_GRIDS, fit_and_score

from mtclm_stats import datasets, selection_metrics

# As in the paper: every p with independent predictors, and the smallest and largest with correlated ones.
DESIGNS = [(p, 0.0) for p in (75, 150, 300, 450)] + [(p, rho) for p in (75, 450) for rho in (0.3, 0.6, 0.9)]


def simulate(scenario: str, p: int, rho: float, seed: int) -> list[dict]:
    sim, rows = datasets.make_scenario(scenario, 300, p, rho, seed), []
    for res, row in fit_and_score("y", sim.train, sim.test, SIMULATION_GRIDS):
        if row["method"] in SELECTING and scenario != "parallel":
            row |= dict(selection_metrics(res, sim.coef).rename({"f1": "selection_f1"}))
        rows.append({"scenario": scenario, "p": p, "rho": rho, "seed": seed, **row})
    return rows
