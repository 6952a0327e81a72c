"""Problems to scores: grids, paths, cross-validation, criteria, resampling and selection."""
