"""Measure speed and memory for docs/speed.md. Keep the machine otherwise idle."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from . import compiling, dncnn, inverse, limits, losses, networks, options, priors, races, threads
from .timing import describe_machine

SECTIONS = (
    *("networks", "stages", "signals", "tv", "groups", "second_order", "denoisers", "priors"),
    *("threads", "pool", "machine", "cliffs", "nonconvexity", "memory", "overheads", "compiled"),
    *("inverse", "compiling", "losses", "masked_losses", "options", "volumes"),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", nargs="+", choices=SECTIONS, default=SECTIONS, help="these sections alone"
    )
    parser.add_argument(
        "--device", type=torch.device, default="cpu", help="for the PyTorch code on both sides"
    )
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--plot", type=Path, default="error-against-time.png")
    given = parser.parse_args()

    torch.set_num_threads(given.threads)
    # Once a large block has been freed, as any batch of images is, glibc keeps smaller ones.
    # Without this, both sides' times would depend on which section came before.
    torch.empty(31 << 20, dtype=torch.uint8)
    print(describe_machine(given.device))
    runners: dict[str, Callable[[torch.device], None]] = vars(races) | vars(limits) | vars(options)
    runners |= {
        "networks": networks.networks,
        "stages": networks.stages,
        "threads": threads.threads,
        "pool": threads.pool,
    }
    runners |= {"denoisers": dncnn.denoisers, "priors": priors.priors}
    runners |= {"inverse": inverse.inverse, "compiling": compiling.compiling}
    runners["masked_losses"] = losses.masked_losses
    runners["tv"] = partial(races.total_variation, plot=given.plot)
    for section in given.only:
        torch.manual_seed(0)
        runners[section](given.device)


if __name__ == "__main__":
    main()
