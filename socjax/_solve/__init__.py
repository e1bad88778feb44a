"""`solve` and `solve_batch`: running the solvers, derivatives, batching and devices."""
