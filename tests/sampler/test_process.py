"""The sampler in a process of its own: interrupted, and without the compiler."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SETUP = """
import ctypes, signal, sys, warnings
import numpy as np
from mtclm_stats import MtCLM, MtCLMWarning

warnings.simplefilter("error")
warnings.simplefilter("ignore", MtCLMWarning)
signal.signal(signal.SIGINT, signal.default_int_handler)
model = MtCLM(np.arange(30) % 3, np.random.default_rng(0).normal(size=(30, 2)))
expected = model.fit_bayes(chains=1, draws=10).params
"""
INTERRUPTS = """
def interrupt(frame, event, _):
    global left
    if event == "call" and frame.f_code is ctypes.cast.__code__:  # numba unpacks the generator with this.
        left -= 1
        if left == 0:
            signal.raise_signal(signal.SIGINT)

for left in range(1, 8):
    try:
        sys.setprofile(interrupt)
        model.fit_bayes(chains=1, draws=10)
    except KeyboardInterrupt:
        print("stopped")
    sys.setprofile(None)
print(model.fit_bayes(chains=1, draws=10).params.equals(expected))
"""


def run(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.split()


def test_ctrl_c_as_the_kernel_takes_its_generator():
    assert run(SETUP + INTERRUPTS) == ["stopped"] * 7 + ["True"]


def test_it_runs_without_the_compiler():
    assert run(SETUP + "print(np.isfinite(expected).all())", NUMBA_DISABLE_JIT="1") == ["True"]
