"""The design layer on its own, without a model."""

import json
import tracemalloc

from mtclm_stats.design.inputs import ModelOptions, from_formula
from mtclm_stats.storage.codec import decode, encode
from mtclm_stats.storage.saved_design import read_design, write_design
from mtclm_stats.storage.schema import DOCUMENT


def train(formula, data, environment=None, **options):
    return from_formula(formula, data, environment or {}, ModelOptions(**options))


def document(training):
    """The design's part of a saved file."""
    return json.loads(json.dumps(encode(DOCUMENT, write_design(training.design, training.outcome)[0])))


def read(saved, namespace=None, version=2):
    return read_design(decode(DOCUMENT, saved, "file"), namespace or {}, version)


def reopened(training, namespace=None):
    return read(document(training), namespace)[0]


def peak_megabytes(action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def on(design, new):
    return design.rows(design.frame(new)).x.to_array()
