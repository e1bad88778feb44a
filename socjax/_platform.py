"""Where computations run by default. Chunk sizes and linear solvers follow from it."""

import jax


def on_cpu() -> bool:
    device = jax.default_device.value
    return (getattr(device, "platform", device) or jax.default_backend()) == "cpu"
