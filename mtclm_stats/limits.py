"""Size limits. Each is far above real use, and is checked before the memory is taken."""

MAX_OUTCOME_LEVELS = 100
MAX_FACTOR_LEVELS = 2_000
MAX_COLUMNS = 500_000
MAX_CELLS = 1_000_000_000  # Rows times columns: 8 GB.
MAX_UNPENALISED = 5_000  # Parameters in one dense Hessian and covariance.
MAX_FILE_BYTES = 1_000_000_000  # A saved model, or a data file once unpacked.
MAX_GRID_POINTS = 100_000
MAX_RESAMPLES = 100_000  # Of the bootstrap or stability selection, and the folds of a cross-validation.
MAX_BINS = 10_000
