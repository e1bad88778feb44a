"""The methods. Each supplies `_init` and `_step`; the driver owns the loop and the status."""
