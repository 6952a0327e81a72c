"""MtCLM and CLM: thin classes that join the design, the solvers and the results."""
