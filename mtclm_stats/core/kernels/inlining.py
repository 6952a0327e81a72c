"""Two ways to compile a function into its callers."""

import numba

# For arithmetic inside a loop that is to vectorise. Reordering would undo its careful splits, so only fused
# multiply-adds are allowed.
inlined = numba.njit(fastmath={"contract"}, forceinline=True, error_model="numpy", no_cpython_wrapper=True)

# For a part of one long kernel. As a function of its own, all that it calls would be compiled once more.
pasted = numba.njit(inline="always")
