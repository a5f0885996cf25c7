"""Plot PSNR against parameters at σ = 25: ours as measured, and the others' as published."""

import argparse
from pathlib import Path

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torch_ogstv.models import OGSNet
from training.data import load_folder

from .denoising import mean_psnr, size

Points = dict[str, tuple[int, float]]

_PUBLISHED_GREY: Points = {
    "WCRR-NN": (14_000, 28.69),
    "small CDLNet": (64_000, 29.11),
    "GroupSC": (68_000, 29.19),
    "DnCNN": (555_000, 29.23),
}
_PUBLISHED_COLOUR: Points = {"GroupSC": (119_000, 31.41)}


def measured(names: list[str], folder: Path, colour: bool) -> Points:
    images = load_folder(folder, colour=colour)
    nets = {f'OGSNet "{name}"': OGSNet.pretrained(name) for name in names}
    return {name: (size(net), mean_psnr(net, images, 25)) for name, net in nets.items()}


def draw(axes: Axes, ours: Points, published: Points, untrained: tuple[str, float]) -> None:
    kinds = (("measured here", ours, "C0", "right"), ("as published", published, "none", "left"))
    for label, points, fill, alignment in kinds:
        counts, scores = zip(*points.values(), strict=True)
        axes.plot(counts, scores, "o", color="C0", markerfacecolor=fill, label=label)
        offset = (-7 if alignment == "right" else 7, -3)
        for name, point in points.items():
            axes.annotate(name, point, offset, textcoords="offset points", ha=alignment)
    name, score = untrained
    axes.axhline(score, color="grey", linestyle=":", label=f"{name}, as published")
    axes.set(xscale="log", xlim=(4e3, 2e6), xlabel="parameters", ylabel="PSNR (dB)")
    axes.legend(loc="lower right", bbox_to_anchor=(1, 0.06))


@torch.inference_mode()
def main(bsd68: Path, cbsd68: Path, plot: Path) -> None:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    grey, colour = figure.subplots(1, 2)
    draw(grey, measured(["small", "grey"], bsd68, False), _PUBLISHED_GREY, ("BM3D", 28.57))
    draw(colour, measured(["rgb"], cbsd68, True), _PUBLISHED_COLOUR, ("CBM3D", 30.70))
    grey.set_title("BSD68, σ = 25")
    colour.set_title("CBSD68, σ = 25")
    figure.savefig(plot)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bsd68", type=Path)
    parser.add_argument("cbsd68", type=Path)
    parser.add_argument("--plot", type=Path, default="psnr-against-parameters.png")
    main(**vars(parser.parse_args()))
