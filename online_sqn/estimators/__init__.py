"""River estimators over the one model."""
