"""Matrices, factorisations, and the protocol that every linear solver follows."""
