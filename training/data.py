"""Folders of images, and random crops of them."""

import argparse
import contextlib
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torch.nn.functional import avg_pool2d
from torchvision.transforms import v2


def add_image_options(parser: argparse.ArgumentParser, crop: int) -> None:
    parser.add_argument("folder", type=Path, help="images, of any sizes")
    parser.add_argument("--crop", type=int, default=crop, help="the side of a training crop")
    parser.add_argument(
        "--memory",
        type=float,
        default=4,
        help="gigabytes of images to keep; others are read each time",
    )


def load_image(path: Path, colour: bool = False) -> Tensor:
    """An image in [0, 1], as ``(1, H, W)`` or, in colour, ``(3, H, W)``."""
    with Image.open(path) as file:
        image = ImageOps.exif_transpose(file)
    white = 65535 if image.mode.startswith("I") else 1 if image.mode == "F" else 255
    if white == 255:
        image = image.convert("RGB" if colour else "L")
    pixels = np.atleast_3d(np.array(image))
    planes = torch.from_numpy(pixels.astype(np.float32) / white).movedim(-1, 0)
    return planes.expand(3 if colour else 1, -1, -1).contiguous()


class Folder(Sequence[Tensor]):
    """Every image under a folder, in the order of their names. Exits if there is a bad one.

    An image is read when it is asked for, and kept if the ``memory``, in bytes, has room.
    """

    def __init__(
        self, folder: Path, least_side: int = 1, colour: bool = False, memory: float = 0
    ) -> None:
        if not folder.is_dir():
            sys.exit(f"{folder} is not a folder; give a folder of images.")
        self.paths = [path for path in sorted(folder.rglob("*")) if _is_image(path)]
        if not self.paths:
            sys.exit(
                f"{folder} holds no images; give a folder of PNG, JPEG, TIFF or similar files."
            )
        for path in self.paths:
            with _reading(path), Image.open(path) as header:
                side = min(header.size)
            if side < least_side:
                sys.exit(
                    f"{path} is smaller than {least_side} pixels a side; remove it or lower --crop."
                )
        self.colour = colour
        self.room = memory
        self.kept: dict[Path, Tensor] = {}

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:  # type: ignore[override]
        path = self.paths[index]
        if path in self.kept:
            return self.kept[path]
        with _reading(path):
            image = load_image(path, self.colour)
        if image.nbytes <= self.room:
            self.room -= image.nbytes
            self.kept[path] = image
        return image


def load_folder(folder: Path, least_side: int = 1, colour: bool = False) -> list[Tensor]:
    return list(Folder(folder, least_side, colour))


def _is_image(path: Path) -> bool:
    readable = Image.registered_extensions().get(path.suffix.lower()) in Image.OPEN
    return readable and path.is_file() and not path.name.startswith(".")


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
        sys.exit(f"{path} cannot be read as an image ({error}); repair or remove it.")


def random_crops(side: int) -> Callable[[Tensor], Tensor]:
    """In any of the eight orientations."""
    crop: Callable[[Tensor], Tensor] = v2.Compose(
        [
            v2.RandomCrop(side),
            v2.RandomHorizontalFlip(),
            v2.RandomVerticalFlip(),
            v2.RandomApply([v2.Lambda(lambda x: x.mT)]),
        ]
    )
    return crop


class Crops:
    """Holds out every twentieth image for validation, and cuts random crops from the others."""

    def __init__(self, options: argparse.Namespace, colour: bool = False) -> None:
        self.images = Folder(options.folder, options.crop, colour, memory=1e9 * options.memory)
        if len(self.images) < 2:
            sys.exit(
                f"{options.folder} holds one image; give at least two, since one is kept for "
                "validation."
            )
        held_out = (self.images[index] for index in range(len(self.images))[::20][:50])
        self.validation = [v2.CenterCrop(min(*x.shape[1:], 256))(x).clone() for x in held_out]
        self.training = [index for index in range(len(self.images)) if index % 20]
        self.side = options.crop
        self.transform = random_crops(self.side)

    def draw_whole(self) -> Tensor:
        return self.images[self.training[int(torch.randint(len(self.training), ()))]]

    def draw(self) -> Tensor:
        return self.transform(self.draw_whole())

    def draw_halved(self) -> Tensor:
        """From an image at half its size, if it is large enough.

        A JPEG holds colour at half its resolution, so only then has it fine detail in colour.
        """
        image = self.draw_whole()
        if min(image.shape[1:]) >= 2 * self.side:
            image = avg_pool2d(image, 2)
        return self.transform(image)
