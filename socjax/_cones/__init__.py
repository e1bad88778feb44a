"""Products of cones and their spectral calculus. Every other layer builds on this one."""
