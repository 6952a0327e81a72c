"""Shortcuts of proximal Newton for cumulative tasks with parallel slopes. No answer depends on them.

There are two ways in. `compiled_path.CompiledPath` solves a whole chain of penalties in one compiled loop, and
`weighted_root.WeightedRoot` builds the quadratic model of a single step. Where they do not apply or give up, the
general code in `solvers` does the same work. docs/internals/algorithms.md describes the parts, and what each one saves.
"""
