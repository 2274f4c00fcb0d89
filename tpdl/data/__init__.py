"""Aligned data, folds, statistics and tiles."""
