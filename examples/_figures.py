"""Drawing that the examples share."""

from matplotlib.figure import Figure
from torch import Tensor


def psnr(x: Tensor, clean: Tensor) -> float:
    return float(-10 * (x - clean).square().mean().log10())


def save(figure: Figure, name: str) -> None:
    figure.savefig(name)
    print(f"Saved {name}")


def save_images(name: str, clean: Tensor, panels: dict[str, Tensor], rows: int = 1) -> None:
    """Show grey or ``(3, H, W)`` images side by side, each with its PSNR."""
    columns = len(panels) // rows
    figure = Figure(figsize=(2.7 * columns, 3.1 * rows), layout="constrained")
    for index, (title, image) in enumerate(panels.items(), 1):
        axes, pixels = (
            figure.add_subplot(rows, columns, index),
            image.detach().squeeze().clamp(0, 1),
        )
        axes.imshow(
            pixels.movedim(0, -1) if pixels.ndim == 3 else pixels, cmap="gray", vmin=0, vmax=1
        )
        axes.set_title(f"{title}, {psnr(image.detach(), clean):.1f} dB")
        axes.set_axis_off()
    save(figure, name)
