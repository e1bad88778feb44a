"""General complementarity problems, and the methods that work on any F."""
