"""A step for MuJoCo's MJX."""
