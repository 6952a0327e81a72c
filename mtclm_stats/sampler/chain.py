"""One Markov chain: its start, its warm-up and the draws that it keeps."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mtclm_stats._typing import Floats, Ints
from mtclm_stats.console import deferred_interrupts
from mtclm_stats.kernels import LazyKernels
from mtclm_stats.sampler.kernels.state import (
    BLOCK,
    CLUSTER,
    COMPONENT,
    INTERCEPT_CORRELATION,
    N_COMPONENTS,
    N_LEARNT,
    N_OPTIONS,
    OPTION,
    SCALE,
    SHARE,
    WIDE,
    ChainState,
    DrawBuffer,
    Prior,
    SamplerData,
    SamplerWorkspace,
    TreeWorkspace,
    VariateBatch,
)
from mtclm_stats.sampler.target import candidate_of_columns, correlations

_kernels = LazyKernels("mtclm_stats.sampler.kernels.sweep")
_tree_kernels = LazyKernels("mtclm_stats.sampler.kernels.tree_sweep")
_LEAST_CHANCE = 1 / 128  # Of a visit to a column.
_CHEAP_VISITS = 100  # A sweep's other moves cost as much as so many visits, so fewer would save little.
_BUSY = 0.2  # A candidate with this inclusion probability is visited in every sweep.
_LEADERS = 100  # The most probable columns get partners to swap with.
_PARTNERS = 3
_PARTNER_CORRELATION = 0.5
_STRONGEST = 3  # Of each task.
_OPENING_SWEEPS = 50
_ADAPTATION = 0.15
_BATCH = 256
_TRACE_CELLS = 50_000  # The coefficients that the kernel hands over at a time.

Arrays = TypeVar("Arrays", SamplerData, ChainState)


class Draw(NamedTuple):
    """One kept state. It holds only the coefficients that are not zero."""

    entries: Ints  # Positions in the array of tasks by columns.
    values: Floats
    thresholds: Floats
    learnt: Floats


@dataclass
class Chain:
    """A chain between two runs of sweeps."""

    state: ChainState
    rng: np.random.Generator
    sweeps: int = 0
    planned_at: int = 0  # The sweep from which `state.inclusion` counts.
    kept: list[Draw] = field(default_factory=list)

    @property
    def inclusion(self) -> Floats:
        """Candidates by uses, or in a tree by tasks: the mean conditional probabilities under the current plan."""
        return self.state.inclusion / (self.sweeps - self.planned_at)


def _visit_chances(data: SamplerData, probability: Floats) -> Floats:
    """An unused candidate enters nearly as often as if every sweep visited it, while its odds are below its chance."""
    sizes = data.candidates["size"]
    cost = sizes * (sizes + 1) / 2  # The products in a visit.
    least = max(_CHEAP_VISITS / max(cost.sum(), 1), _LEAST_CHANCE)
    chances: Floats = np.maximum(probability / (_BUSY * np.sqrt(cost)), least).clip(max=1.0)
    return chances


def start_chain(data: SamplerData, prior: Prior, rng: np.random.Generator) -> Chain:
    """An empty list, under learnt parameters that differ between chains."""
    n_candidates = data.candidates.size
    n_tasks = len(data.exists)
    n_learnt = INTERCEPT_CORRELATION + 1 if prior.random_tasks else N_LEARNT
    learnt = rng.standard_normal(SCALE + 2 * n_tasks if prior.is_tree else n_learnt)
    learnt[SHARE] -= np.log(prior.share_rate)
    learnt[WIDE] -= np.log(prior.wide_rate)
    learnt[SCALE : SCALE + n_tasks] = np.log(0.4) + 0.5 * learnt[SCALE : SCALE + n_tasks]
    thresholds = []
    for task in data.tasks:
        cuts = data.cuts[task["first_cut"] : task["end_cut"]]
        thresholds.append(np.log(np.cumsum(cuts["weight_below"]) / np.cumsum(cuts["weight_above"][::-1])[::-1]))
    state = ChainState(
        coef=np.zeros(data.exists.shape),
        thresholds=np.concatenate(thresholds),
        use=np.zeros(n_candidates, dtype=np.int64),
        learnt=learnt,
        intercepts=np.zeros((2, data.clusters.max(initial=-1) + 1)),
        lean=np.zeros((2, data.loadings.shape[1])),
        steps=np.ones(learnt.size),
        stretch_steps=np.full((n_tasks, 2), 0.2),
        visit_chance=_visit_chances(data, np.full(n_candidates, _BUSY / 8)),
        pairs=np.zeros((0, 2), dtype=np.int64),
        inclusion=np.zeros((n_candidates, n_tasks if prior.is_tree else 4)),
    )
    return Chain(state, rng)


def make_work(data: SamplerData, state: ChainState) -> SamplerWorkspace:
    n_columns, n_rows = data.xt.shape
    n_tasks = data.tasks.size
    widest = data.candidates["size"].max(initial=1)
    side = max(BLOCK + 1, 2 * widest)
    # Each use has two wide components. Beside them, a term has one more, and a column one per pattern of signs.
    n_uses = 2 ** min(n_tasks, 2) - 1
    n_components = 2 * n_uses + 3 ** min(n_tasks, 2) - 1
    return SamplerWorkspace(
        selected_eta=np.zeros((n_tasks, n_rows)),
        fixed_eta=np.zeros((n_tasks, n_rows)),
        margins=np.zeros(n_rows),
        omega=np.zeros(n_rows),
        batch=VariateBatch(
            rows=np.zeros(_BATCH, dtype=np.int64),
            values=np.zeros(_BATCH),
            uniforms=np.zeros(_BATCH),
            normals=np.zeros(_BATCH),
        ),
        curvature=np.zeros((n_tasks, n_rows)),
        residual=np.zeros((n_tasks, n_rows)),
        prior_precision=np.zeros(n_columns),
        prior_pull=np.zeros(n_columns),
        column_slab=np.zeros(n_components, dtype=COMPONENT),
        own_slabs=np.zeros((2, n_components), dtype=COMPONENT),
        term_slab=np.zeros(3 * n_uses if widest > 1 else 0, dtype=COMPONENT),
        odds=np.zeros((2, N_COMPONENTS)),
        options=np.zeros((2, N_OPTIONS), dtype=OPTION),
        pair_odds=np.zeros(N_OPTIONS**2),
        odds_factors=np.zeros(N_OPTIONS**2),
        visit_hazards=np.cumsum(-np.log((1.0 - state.visit_chance).clip(min=1e-30))),
        visited=np.zeros(data.candidates.size, dtype=np.int64),
        used=np.zeros(data.candidates.size, dtype=np.int64),
        component=np.zeros(data.candidates.size, dtype=np.int64),
        members=np.zeros(n_columns, dtype=np.int64),
        candidate_of=candidate_of_columns(data),
        gram=np.zeros((side, side)),
        score=np.zeros(side),
        factor=np.zeros((side, side)),
        solution=np.zeros(side),
        clusters=np.zeros((2, data.clusters.max(initial=-1) + 1), dtype=CLUSTER),
    )


def _tree_work(data: SamplerData, prior: Prior) -> TreeWorkspace:
    n_tasks = data.tasks.size
    return TreeWorkspace(
        scales=np.zeros(n_tasks),
        task_loadings=np.zeros(n_tasks),
        base_weights=np.array([prior.urn_weight / math.comb(n_tasks, size) for size in range(n_tasks + 1)]),
        elsewhere=np.zeros(data.candidates.size, dtype=np.int64),
        counts=np.zeros(2, dtype=np.int64),
        largest=np.zeros(data.weights.size),
    )


def _swap_pairs(data: SamplerData, probability: Floats) -> Ints:
    single = np.flatnonzero(data.candidates["size"] == 1)
    columns = data.candidates["first"][single]
    leaders = np.argsort(-probability[single], kind="stable")[:_LEADERS]
    first_tasks = data.exists[:, columns[leaders]].argmax(axis=0)
    pairs = set()
    for task in np.unique(first_tasks):
        task_leaders = leaders[first_tasks == task]
        for leader, row in zip(task_leaders, correlations(data, task, columns[task_leaders])):
            closeness = row[columns]
            closeness[leader] = 0.0
            for _ in range(_PARTNERS):
                partner = closeness.argmax()
                if closeness[partner] < _PARTNER_CORRELATION:
                    break
                closeness[partner] = 0.0
                pairs.add((single[min(leader, partner)], single[max(leader, partner)]))
    return np.array(sorted(pairs), dtype=np.int64).reshape(-1, 2)


def plan_moves(data: SamplerData, chain: Chain) -> None:
    """Spend the coming sweeps where the last ones found something, and forget those sweeps.

    The plan stays fixed while draws are kept, so every move leaves the posterior as it is.
    """
    probability = chain.inclusion.sum(axis=1)  # In a tree, a bound: the expected number of its tasks.
    chain.planned_at = chain.sweeps
    chain.state = chain.state._replace(
        visit_chance=_visit_chances(data, probability),
        pairs=_swap_pairs(data, probability),
        inclusion=np.zeros_like(chain.state.inclusion),
    )


def _writable(record: Arrays) -> Arrays:
    """Worker processes get large arrays as read-only maps, for which the kernels are not compiled."""
    arrays: Iterable[Any] = record
    return type(record)(*(np.require(array, requirements=["C", "W", "E"]) for array in arrays))


def _draw(trace: DrawBuffer, step: int) -> Draw:
    held = slice(trace.starts[step], trace.starts[step + 1])
    return Draw(
        entries=trace.entries[held].copy(),
        values=trace.values[held].copy(),
        thresholds=trace.thresholds[step].copy(),
        learnt=trace.learnt[step].copy(),
    )


def advance(data: SamplerData, prior: Prior, chain: Chain, steps: int, thin: int, keep: bool) -> Chain:
    """Run `steps` times `thin` sweeps. Keep a draw after each step, or else adapt the moves."""
    data, state = _writable(data), _writable(chain.state)
    chain.state = state
    if prior.is_tree:
        run_sweeps = partial(_tree_kernels.run_sweeps, data, state, make_work(data, state), _tree_work(data, prior))
    else:
        has_special_moves = data.clusters.size or data.rivals.size or (data.candidates["size"] > 1).any()
        special = True if has_special_moves else None  # numba leaves out a branch for None, but not for False.
        run_sweeps = partial(_kernels.run_sweeps, data, state, make_work(data, state), special=special)
    adaptation = 0.0 if keep else _ADAPTATION
    while steps:
        trace = DrawBuffer(
            starts=np.zeros(steps + 1, dtype=np.int64),
            entries=np.empty(_TRACE_CELLS + state.coef.size, dtype=np.int64),
            values=np.empty(_TRACE_CELLS + state.coef.size),
            thresholds=np.empty((steps, state.thresholds.size)),
            learnt=np.empty((steps, state.learnt.size)),
        )
        # numba unpacks the generator by Python code, whose exceptions it ignores. Without numba, values that the
        # vectorised loops discard would warn.
        with deferred_interrupts(), np.errstate(all="ignore"):
            done = run_sweeps(prior, trace, chain.sweeps, thin, adaptation, chain.rng)
        chain.sweeps += done * thin
        steps -= done
        if keep:
            chain.kept += [_draw(trace, step) for step in range(done)]
    return chain


def start_chains(data: SamplerData, prior: Prior, generators: Iterable[np.random.Generator]) -> list[Chain]:
    """On a wide design, each chain first sweeps over the strongest markers alone.

    Where one marker separates the levels, many weak ones may do so too. A chain soon leaves the one for the many if
    those are more probable, but is slow to find its way back.
    """
    chains = [start_chain(data, prior, rng) for rng in generators]
    if data.rivals.size:
        data = data._replace(rivals=data.rivals[:, :_STRONGEST])
        strongest = np.zeros(data.candidates.size)
        strongest[candidate_of_columns(data)[data.rivals]] = 1.0
        for chain in chains:
            usual = chain.state.visit_chance
            chain.state = chain.state._replace(visit_chance=strongest)
            advance(data, prior, chain, steps=1, thin=_OPENING_SWEEPS, keep=False)
            chain.state = chain.state._replace(visit_chance=usual)
    return chains
