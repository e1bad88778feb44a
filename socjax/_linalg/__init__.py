"""Jacobians, and the one linear system that every Newton-type step solves.

For a Jacobian J and cone weights (A, B), the system is (A + B·(J + shift·I))·dx = r.
`system.factor` prepares it once by the dense, sparse or matrix-free route, and returns a function
that solves it. That function is linear, so `jax.linear_transpose` gives the transposed solve.
"""
