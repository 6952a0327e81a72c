"""The design layer on its own, without a model."""

import json
import tracemalloc

from mtclm_stats.design import codec
from mtclm_stats.design.build import Request, from_formula


def train(formula, data, environment=None, **options):
    return from_formula(formula, data, environment or {}, Request(**options))


def document(training):
    """The design's part of a saved file."""
    return json.loads(json.dumps(codec.to_json(codec.write_design(training.design, training.outcome)[0])))


def read(saved, namespace=None, version=2):
    return codec.read_design(codec.from_json(saved), namespace or {}, version)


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
    return design.rows(design.frame(new)).x
