"""Maximum likelihood, the published moment and EM estimators, and their confidence intervals."""
