"""Compiled code that shrinks or solves a step, and its certificate. It knows arrays only."""
