"""Measure speed and memory for docs/speed.md. Keep the machine otherwise idle."""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from . import dncnn, inverse, losses, networks, options, overheads, races
from .timing import describe_machine

SECTIONS = (
    *("networks", "losses", "masked_losses", "signals", "tv", "groups", "second_order", "volumes"),
    *("inverse", "denoisers", "options", "stages", "memory", "overheads"),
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
    runners: dict[str, Callable[[torch.device], None]] = {}
    for module in (dncnn, inverse, losses, networks, options, overheads, races):
        runners |= {name: getattr(module, name) for name in SECTIONS if hasattr(module, name)}
    runners["tv"] = partial(races.total_variation, plot=given.plot)
    for section in given.only:
        torch.manual_seed(0)
        runners[section](given.device)


if __name__ == "__main__":
    main()
