"""What the benchmarks that race against peers share."""

import argparse

import jax
import measures
import numpy as np

import socjax as sj


def parser(description, flag, batches):
    """The shared options. `flag` names the one that picks among the batches."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        f"--{flag}", dest="names", nargs="+", choices=batches, default=list(batches)
    )
    parser.add_argument("--dtype", choices=["float64", "float32"], default="float64")
    parser.add_argument("--size", type=int, help="the problems in every batch")
    parser.add_argument(
        "--alone", action="store_true", help="leave out the peers and the single solves"
    )
    return parser


def solved(pose, data, ranks, single):
    """The solutions of pose(*data), as a batch or, if `single`, in turn as a control loop does."""
    if not single:
        return sj.solve_batch(pose(*data))
    own = {k: a for k, a in enumerate(data) if a.ndim > ranks[k]}
    return jax.lax.map(lambda own: sj.solve(pose(*(dict(enumerate(data)) | own).values())), own)


def compare(peers, each, single, size):
    """Time `single`, and print the ratios to each peer's (seconds, share solved)."""
    if single is None:
        return
    first, time = measures.seconds(single), measures.best_seconds(single)
    share = single().success.mean()
    alone = time / size / share
    print(
        f"  in turn   {alone * 1e6:9.2f} µs  solved {share:.2%}  first answer {first - time:.1f} s"
    )
    for peer, (seconds, share) in peers.items():
        print(
            f"  {peer:10}{seconds * 1e6:9.2f} µs  solved {share:.2%}"
            f"  ratio {seconds / each:.2f}, in turn {seconds / alone:.2f}"
        )


def run(race, batches, parser):
    """Call race(name, batch, options) for each chosen batch, on one core."""
    options = parser.parse_args()
    measures.pin_to_one_core()
    jax.config.update("jax_enable_x64", True)
    print(measures.describe_machine(), options.dtype)
    size = {"size": options.size} if options.size else {}
    for name in options.names:
        race(name, batches[name](np.random.default_rng(0), **size), options)
