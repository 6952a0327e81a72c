"""The compiled moves of the spike-and-slab sampler, which `sweep` runs in turn. See docs/internals/sampler.md."""
