"""A replacement for MuJoCo's `mjx.step`, with derivatives through a converged contact solve."""

try:
    import mujoco.mjx  # noqa: F401
except ImportError as error:
    raise ImportError(
        "socjax.mjx needs MJX; install it with: pip install mujoco-mjx", name="mujoco.mjx"
    ) from error

from socjax._mjx.step import step

__all__ = ["step"]
