"""The bridge from CVXPY: its canonical form becomes a `ConeProgram`."""
