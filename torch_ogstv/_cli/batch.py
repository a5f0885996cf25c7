"""From paths to paths: one file or a folder, with one line for each."""

import argparse
import os
import sys
from pathlib import Path

import torch
from tqdm import tqdm

from .picture import Refusal
from .readers import is_picture, read
from .restorer import Restorer
from .writers import WRITERS, writing


def run(options: argparse.Namespace) -> int:
    try:
        restorer = Restorer(options)
        jobs = _jobs(options.input, options.output)
    except Refusal as error:
        _complain(error)
        return 1
    failures = 0
    for source, target in tqdm(jobs, unit="image", disable=not os.path.isdir(options.input)):
        try:
            report = _restore(restorer, source, target, options.overwrite)
            tqdm.write(f"{source} -> {target}: {report}")
        except Refusal as error:
            failures += 1
            _complain(f"{source}: {error}")
        except (MemoryError, torch.OutOfMemoryError):
            failures += 1
            _complain(f"{source}: out of memory on {restorer.device}")
    return int(failures > 0)


def _jobs(source: Path, output: str) -> list[tuple[Path, Path]]:
    """Unlike those of `Path`, the tests of `os.path` answer no for a name that is too long."""
    target = Path(output)
    if not os.path.isdir(source):
        into_folder = output.endswith((os.sep, "/")) or os.path.isdir(target)
        return [(source, target / _new_name(source, [source]) if into_folder else target)]
    if os.path.exists(target) and not os.path.isdir(target):
        raise Refusal(f"{target} is a file, but the input is a folder; give a folder")
    try:
        files = sorted(x for x in source.iterdir() if not x.is_dir() and not x.name.startswith("."))
    except OSError as error:
        raise Refusal(f"{source}: cannot be read: {error.strerror}") from error
    # Pictures in other formats are reported as failures; notes and the like are only passed over.
    images = list(filter(is_picture, files))
    if not images:
        raise Refusal(f"{source}: no images in this folder")
    for file in sorted(set(files) - set(images)):
        tqdm.write(f"{file}: skipped, not an image")
    return [(file, target / _new_name(file, images)) for file in images]


def _new_name(file: Path, batch: list[Path]) -> str:
    """A format that is only read becomes PNG, under a name that no other in the batch takes."""
    if file.suffix.lower() in WRITERS:
        return file.name
    shared = sum(other.stem.lower() == file.stem.lower() for other in batch) > 1
    return (file.name if shared else file.stem) + ".png"


def _restore(restorer: Restorer, source: Path, target: Path, overwrite: bool) -> str:
    if os.path.lexists(target) and not overwrite:
        raise Refusal(f"{target} exists; pass --overwrite to replace it")
    picture = read(source)
    with writing(target, picture):
        choices = restorer.restore(picture)
    return "; ".join([choices, *picture.notes])


def _complain(message: object) -> None:
    tqdm.write("torch-ogstv: " + " ".join(str(message).splitlines()), sys.stderr)
