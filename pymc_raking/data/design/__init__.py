"""The survey design: weights, clusters, strata, replicates, and weighting for skipped questions."""
