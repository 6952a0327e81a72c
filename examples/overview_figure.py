"""The README's figure. Run `python examples/overview_figure.py docs/figures/overview.png`."""

import sys

import matplotlib.pyplot as plt

from mtclm_stats import MtCLM, datasets

data = datasets.load_rand_health()
res = MtCLM.from_formula("health ~ disea + I(physlm > 0.5) + np.log1p(mdvis) + lncoins + idp", data).fit()
labels = {
    "disea": "Chronic diseases",
    "I(physlm > 0.5)[T.True]": "Physical limitation",
    "np.log1p(mdvis)": "Doctor visits (log)",
    "lncoins": "Coinsurance (log)",
    "idp": "Individual deductible",
}

figure, (left, right) = plt.subplots(1, 2, figsize=(10.5, 3.9), layout="constrained")
res.plot_coefficients(left, odds_ratios=True, labels=labels)
res.plot_probabilities("disea", right, rug=False).set_xlabel("index of chronic diseases")
for ax in left, right:
    ax.spines[["top", "right"]].set_visible(False)
figure.suptitle("Self-rated health in the RAND experiment: who is unwell, and how unwell")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "overview.png", dpi=110)
