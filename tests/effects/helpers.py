import pandas as pd

from mtclm_stats import MtCLM
from tests.helpers import reference

R = reference("effects.json")
PATIENTS = pd.DataFrame(R["data"])


def fit(right, data, **options):
    return MtCLM.from_formula(f"y ~ {right}", data, **options).fit()


def natural_spline(argument, low, *knots):
    """The curves of rms's rcs() with these knots."""
    *inner, high = knots
    return f"cr({argument}, knots={inner}, lower_bound={low}, upper_bound={high}, constraints='center')"
