"""Unconditional quantile regression."""
