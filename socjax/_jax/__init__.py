"""The only user of JAX's unstable interfaces and of hints to XLA. No result depends on a hint."""
