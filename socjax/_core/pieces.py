"""Running a batch from the host in pieces: one thread a core, and a progress bar."""

import math
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import jax
import numpy as np

from socjax._core.axes import Batch
from socjax._jax.platform import is_staging, on_cpu
from socjax._solution import Solution

_MOST_PROBLEMS, _MOST_BYTES = 4096, 2**25  # in one piece, on a CPU
_WORTH_THREADS = 2**16  # entries of data, over all problems
_PROGRESS_STEPS = 20


def run(solve: Callable[[Batch], Solution], batch: Batch, progress: bool) -> Solution:
    leaves = jax.tree.leaves(batch)
    if is_staging() or any(isinstance(a, jax.core.Tracer) for a in leaves):
        return solve(batch)
    arrays = [a for a in leaves if isinstance(a, jax.Array)]
    if any(len(a.devices()) > 1 for a in arrays):
        return solve(batch)
    local = on_cpu() and all(a.device == _default_device() for a in arrays)
    count, workers = _division(batch, local, progress)
    if count <= 1:
        return solve(batch)

    # Equal pieces share one compilation; the last overlaps its neighbour if need be.
    width = -(-batch.size // count)
    starts = [min(start, batch.size - width) for start in range(0, batch.size, width)]
    varying = [
        np.asarray(a) if local and isinstance(a.dtype, np.dtype) else a for a in batch.varying
    ]

    double, device = jax.enable_x64.value, jax.default_device.value

    def piece(start: int) -> Solution:
        with jax.enable_x64(double), jax.default_device(device):  # Each thread has its own.
            own = replace(batch, varying=[a[start : start + width] for a in varying])
            return jax.block_until_ready(solve(own))

    with _bar(batch.size, progress) as advance, ThreadPoolExecutor(workers) as pool:
        for index, solution in enumerate(pool.map(piece, starts)):
            if not index:
                results = jax.tree.map(
                    lambda a: _aligned((batch.size, *a.shape[1:]), a.dtype), solution
                )
            for whole, part in zip(*map(jax.tree.leaves, (results, solution)), strict=True):
                whole[starts[index] : starts[index] + width] = part
            advance(min(width, batch.size - index * width))
    return jax.device_put(results, may_alias=True)


def _division(batch: Batch, local: bool, progress: bool) -> tuple[int, int]:
    """The numbers of pieces and of threads; `local` says that the host's own CPU does the work."""
    count, workers = _PROGRESS_STEPS if progress else 1, 1
    if local:
        size = sum(a.size * a.dtype.itemsize for a in batch.varying)
        count = max(count, -(-batch.size // _MOST_PROBLEMS), -(-size // _MOST_BYTES))
        shared = sum(map(np.size, jax.tree.leaves(batch.shared)))
        if sum(map(np.size, batch.varying)) + batch.size * shared >= _WORTH_THREADS:
            workers = _cores()
    return min(-(-count // workers) * workers, batch.size), workers


def _aligned(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An empty array on a 64-byte boundary, which JAX adopts without a copy."""
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def _default_device() -> jax.Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def _bar(total: int, shown: bool) -> Iterator[Callable[[int], object]]:
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit="problem") as bar:
        yield bar.update
