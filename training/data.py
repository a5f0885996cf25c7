"""Folders of images, and random crops of them."""

import argparse
import sys
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor
from torchvision.transforms import v2


def add_image_options(parser: argparse.ArgumentParser, crop: int) -> None:
    parser.add_argument("folder", type=Path, help="images, which are turned grey")
    parser.add_argument("--crop", type=int, default=crop, help="the side of a training crop")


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


def load_folder(folder: Path, least_side: int = 1, colour: bool = False) -> list[Tensor]:
    """Every image under a folder, in the order of their names. Exits if there is a bad one."""
    if not folder.is_dir():
        sys.exit(f"{folder} is not a folder; give a folder of images.")
    suffixes = {
        suffix for suffix, name in Image.registered_extensions().items() if name in Image.OPEN
    }
    images = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() in suffixes and path.is_file() and not path.name.startswith("."):
            try:
                images.append(load_image(path, colour))
            except (OSError, ValueError, SyntaxError, Image.DecompressionBombError) as error:
                sys.exit(f"{path} cannot be read as an image ({error}); repair or remove it.")
            if min(images[-1].shape[1:]) < least_side:
                sys.exit(
                    f"{path} is smaller than {least_side} pixels a side; remove it or lower --crop."
                )
    if not images:
        sys.exit(f"{folder} holds no images; give a folder of PNG, JPEG, TIFF or similar files.")
    return images


class Crops:
    """Holds out every twentieth image for validation, and cuts random crops from the others."""

    def __init__(self, folder: Path, side: int) -> None:
        images = load_folder(folder, side)
        if len(images) < 2:
            sys.exit(
                f"{folder} holds one image; give at least two, since one is kept for validation."
            )
        self.validation = [v2.CenterCrop(min(*x.shape[1:], 256))(x) for x in images[::20][:50]]
        self.training = [image for index, image in enumerate(images) if index % 20]
        self.transform = v2.Compose(
            [
                v2.RandomCrop(side),
                v2.RandomHorizontalFlip(),
                v2.RandomVerticalFlip(),
                v2.RandomApply([v2.Lambda(lambda x: x.mT)]),
            ]
        )

    def draw(self) -> Tensor:
        crop: Tensor = self.transform(self.training[int(torch.randint(len(self.training), ()))])
        return crop
