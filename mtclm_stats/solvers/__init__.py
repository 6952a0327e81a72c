"""From a problem and a penalty to a solution: by ADMM, by proximal Newton or by cvxpy."""
