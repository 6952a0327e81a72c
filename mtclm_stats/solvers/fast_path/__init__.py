"""Shortcuts of proximal Newton for the usual models. No answer depends on them.

There are three ways in. For cumulative tasks with parallel slopes, `compiled_path.CompiledPath` solves a whole chain of
penalties in one compiled loop, and `weighted_root.WeightedRoot` builds the quadratic model of a single step.
`branch_roots` builds that model for unordered tasks. Where they do not apply or give up, the general code in `solvers`
does the same work. docs/internals/algorithms.md describes the parts, and what each one saves.
"""
