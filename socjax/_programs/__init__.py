"""Cone programs: their equilibration, KKT solvers, interior-point method and certificates."""
