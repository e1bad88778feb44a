"""Which linear solver a problem gets. Most routes give the same answer, so answers cannot tell."""

import jax

import socjax as sj


def linear_solver(problem):
    """The class that "auto" chooses for the Newton systems. Nothing is compiled."""
    return type(jax.eval_shape(lambda: sj.standard_form(problem))._own.linear_solver)
