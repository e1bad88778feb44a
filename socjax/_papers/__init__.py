"""The published methods, as their papers state them."""
