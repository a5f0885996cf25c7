"""Which file goes to which. Unlike `Path`, `os.path` answers no for a name that is too long."""

import glob
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from tqdm import tqdm

from .picture import Refusal
from .readers import is_picture, true_suffix
from .writers import WRITERS


def jobs_for(inputs: Sequence[Path], output: str) -> list[tuple[Path, Path]]:
    target = Path(output)
    into_folder = output.endswith((os.sep, "/")) or os.path.isdir(target)
    inputs = [match for path in inputs for match in _matches(path)]
    if len(inputs) == 1 and not (into_folder or os.path.isdir(inputs[0])):
        return [(inputs[0], target)]
    # After a shell's *.png with no output, the last input would be taken for it.
    named_as_a_picture = len(inputs) > 1 and not into_folder and is_picture(target)
    if named_as_a_picture or (os.path.exists(target) and not os.path.isdir(target)):
        given = "there are several inputs" if len(inputs) > 1 else "the input is a folder"
        raise Refusal(f"{target} is a file, but {given}; give a folder")

    files = list(dict.fromkeys(file for path in inputs for file in _files_in(path)))
    stems = Counter(file.stem.lower() for file in files)
    jobs = [(file, target / _new_name(file, stems[file.stem.lower()] > 1)) for file in files]
    sources: dict[Path, Path] = {}
    for file, new in jobs:
        if sources.setdefault(new, file) != file:
            raise Refusal(f"{sources[new]} and {file} would both become {new}; restore them apart")
    return jobs


def _matches(path: Path) -> list[Path]:
    """Windows' shells leave a pattern to the program."""
    return [path] if os.path.lexists(path) else [*map(Path, sorted(glob.glob(str(path))))] or [path]


def _files_in(path: Path) -> list[Path]:
    if not os.path.isdir(path):
        return [path]
    try:
        files = sorted(x for x in path.iterdir() if not x.is_dir() and not x.name.startswith("."))
    except OSError as error:
        raise Refusal(f"{path}: cannot be read: {error.strerror}") from error
    # Pictures in other formats are reported as failures; notes and the like are only passed over.
    images = list(filter(is_picture, files))
    if not images:
        raise Refusal(f"{path}: no images in this folder")
    for file in sorted(set(files) - set(images)):
        tqdm.write(f"{file}: skipped, not an image")
    return images


def _new_name(file: Path, stem_is_shared: bool) -> str:
    """A TIFF or an array by any other name stays one. The rest become PNG."""
    if file.suffix.lower() in WRITERS:
        return file.name
    suffix = true_suffix(file)
    return (file.name if stem_is_shared else file.stem) + (
        suffix if suffix in (".tif", ".npy") else ".png"
    )
