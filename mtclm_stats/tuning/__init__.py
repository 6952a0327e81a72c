"""Choosing a penalty: grids, paths, folds, cross-validation and information criteria."""
