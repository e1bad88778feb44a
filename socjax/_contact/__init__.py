"""Frictional contact: its laws, equilibration, linear solvers and Newton method."""
