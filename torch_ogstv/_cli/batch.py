"""From paths to paths: one file or a folder, with one line for each."""

import argparse
import sys
from pathlib import Path

import torch
from PIL import Image
from tqdm import tqdm

from .picture import Refusal
from .readers import read
from .restorer import Restorer
from .writers import WRITERS, check_format, write

_RAW_PHOTOGRAPHS = {".arw", ".cr2", ".cr3", ".dng", ".heic", ".nef", ".raf"}


def run(options: argparse.Namespace) -> int:
    try:
        restorer = Restorer(options)
        jobs = _jobs(options.input, options.output)
    except Refusal as error:
        _complain(error)
        return 1
    failures = 0
    for source, target in tqdm(jobs, unit="image", disable=not options.input.is_dir()):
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


def _jobs(source: Path, target: Path) -> list[tuple[Path, Path]]:
    if not source.is_dir():
        return [(source, target / source.name if target.is_dir() else target)]
    if target.exists() and not target.is_dir():
        raise Refusal(f"{target} is a file, but the input is a folder; give a folder")
    try:
        files = sorted(x for x in source.iterdir() if not x.is_dir() and not x.name.startswith("."))
    except OSError as error:
        raise Refusal(f"{source}: cannot be read: {error.strerror}") from error
    # Pictures in other formats are reported as failures; notes and the like are only passed over.
    suffixes = {*WRITERS, *Image.registered_extensions(), *_RAW_PHOTOGRAPHS}
    images = [file for file in files if file.suffix.lower() in suffixes]
    if not images:
        raise Refusal(f"{source}: no images in this folder")
    for file in sorted(set(files) - set(images)):
        tqdm.write(f"{file}: skipped, not an image")
    return [(file, target / file.name) for file in images]


def _restore(restorer: Restorer, source: Path, target: Path, overwrite: bool) -> str:
    if target.exists() and not overwrite:
        raise Refusal(f"{target} exists; pass --overwrite to replace it")
    picture = read(source)
    check_format(target, picture)
    choices = restorer.restore(picture)
    write(target, picture)
    return "; ".join([choices, *picture.notes])


def _complain(message: object) -> None:
    tqdm.write("torch-ogstv: " + " ".join(str(message).splitlines()), sys.stderr)
