"""Nonlinear programs, variational inequalities and Nash games."""
