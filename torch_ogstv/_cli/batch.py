"""Restoring files, with one line for each."""

import argparse
import os
import sys
from pathlib import Path

import torch
from tqdm import tqdm

from .jobs import jobs_for
from .picture import Refusal
from .readers import read
from .restorer import Restorer
from .writers import holds, writing


def run(options: argparse.Namespace) -> int:
    try:
        restorer = Restorer(options)
        jobs = jobs_for(options.inputs, options.output)
    except Refusal as error:
        _complain(error)
        return 1
    failures = 0
    watched = len(jobs) > 1 and sys.stderr.isatty()
    for source, target in tqdm(jobs, unit="image", disable=not watched):
        try:
            report = _restore(restorer, source, target, options)
            tqdm.write(f"{source} -> {target}: {report}")
        except Exception as error:  # Whatever it is, the other files still get done.
            failures += 1
            _complain(f"{source}: {_cause(error, restorer.device)}")
    return int(failures > 0)


def _restore(restorer: Restorer, source: Path, target: Path, options: argparse.Namespace) -> str:
    if os.path.lexists(target) and not options.overwrite:
        raise Refusal(f"{target} exists; pass --overwrite to replace it")
    if options.dtype and not holds(target, options.dtype):
        raise Refusal(f"{target.suffix} cannot hold {options.dtype}; use .tif or .npy")
    picture = read(source)
    with writing(target, picture, source):
        choices = restorer.restore(picture, holds_floats=holds(target, "float32"))
    return "; ".join([choices, *picture.notes])


def _cause(error: Exception, device: torch.device) -> str:
    if isinstance(error, Refusal):
        return str(error)
    # On a CPU, PyTorch's allocator raises a plain RuntimeError.
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate memory" in str(error):
        return f"out of memory on {device}"
    return f"{type(error).__name__}: {error}"


def _complain(message: object) -> None:
    tqdm.write("torch-ogstv: " + " ".join(str(message).splitlines()), sys.stderr)
