"""A first use, in a new process with an empty cache: small fits need no compiler, and agree with compiled ones."""

import os
import subprocess
import sys

import pytest

from tests.helpers import ROOT

pytestmark = pytest.mark.slow

FIRST_USE = """
import glob, os
import numpy as np
from mtclm_stats import CLM, MtCLM, datasets
from mtclm_stats.solvers.fast_path import compiled_path

def is_compiled(name):
    return bool(glob.glob(f"{os.environ['NUMBA_CACHE_DIR']}/**/*{name}*.nbc", recursive=True))

data = datasets.make_scenario(n=100, p=20).train.iloc[:, :4]

def fits():
    model = MtCLM.from_formula("y ~ .", data)
    found = model.fit(), model.fit(l1=0.02, fused=0.01, group=0.01), model.fit(l1=0.02, method="newton")
    return np.concatenate([res.params for res in found]), model._prepared.problem.scaled.to_array()

first, scaled = fits()
assert not is_compiled("")
for _ in range(200):
    later, scaled_later = fits()
assert is_compiled("proximal") and np.abs(first - later).max() < 1e-7
assert np.array_equal(scaled, scaled_later), "the sampler's draws would differ"
tuned = MtCLM.from_formula("y ~ .", data).fit_cv()
assert not is_compiled("follow_path")
for _ in range(15):
    again = MtCLM.from_formula("y ~ .", data).fit_cv()
assert is_compiled("follow_path") and np.abs(tuned.params - again.params).max() < 1e-6
"""
WITH_A_WARM_CACHE = """
import mtclm_stats.kernels as kernels
from mtclm_stats import MtCLM, datasets
from mtclm_stats.solvers.fast_path.compiled_path import choose_loop

left = kernels._seconds_left
MtCLM.from_formula("y ~ .", datasets.make_scenario(n=100, p=20).train).fit(l1=0.02, fused=0.01)
assert kernels._seconds_left == left and choose_loop(0, 0)
"""
AFTER_PRECOMPILE = """
from numba.core import event
from mtclm_stats import CLM, MtCLM, datasets

data = datasets.make_scenario(n=100, p=20).train.assign(id=lambda rows: rows.index // 4)
with event.install_recorder("numba:run_pass") as passes:
    for model in MtCLM.from_formula("y ~ . - id", data), CLM.from_formula("y ~ x1 + (1 | id)", data):
        model.fit(l1=0.02).summary(), model.fit_cv("l1"), model.fit_bayes(chains=1, draws=10)
assert not passes.buffer
"""


def run(code, **environment):
    subprocess.run([sys.executable, "-c", code], env=os.environ | environment, cwd=ROOT, check=True)


def test_only_repeated_fits_are_compiled_and_a_warm_cache_is_used(tmp_path):
    run(FIRST_USE, NUMBA_CACHE_DIR=str(tmp_path))
    run(WITH_A_WARM_CACHE, NUMBA_CACHE_DIR=str(tmp_path))


def test_nothing_usual_is_left_to_compile_after_precompile():
    run("import mtclm_stats; mtclm_stats.precompile()")
    run(AFTER_PRECOMPILE)
