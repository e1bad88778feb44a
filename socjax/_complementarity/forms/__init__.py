"""Each class as cones and a function F, with its equilibration and its residual."""
