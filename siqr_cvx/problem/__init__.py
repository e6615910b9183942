"""Convex problems in cvxpy: the check loss, users' terms, and the way from there to a solver."""
