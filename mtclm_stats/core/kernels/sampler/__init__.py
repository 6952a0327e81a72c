"""The compiled moves of the spike-and-slab sampler; docs/posterior.md derives them. `sweep.py` runs them in turn."""
