"""A real sensor's noise, removed with nothing to choose."""

import skimage.data
import torch
from _figures import save
from matplotlib.figure import Figure

from torch_ogstv.functional import denoise
from torch_ogstv.models import OGSNet

EXPOSURE = 3  # for display, so that the dark sky shows its noise

y = torch.tensor(skimage.data.hubble_deep_field()[:512, :512] / 255).float().movedim(-1, 0)
with torch.no_grad():
    panels = {
        "as taken": y,
        "denoise(y)": denoise(y),
        'OGSNet.pretrained("rgb")(y)': OGSNet.pretrained("rgb")(y[None])[0],
    }

figure = Figure(figsize=(8.1, 2.5), layout="constrained")
for axes, (title, image) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    axes.imshow((EXPOSURE * image[:, 260:364, 230:360]).clamp(0, 1).movedim(0, -1))
    axes.set_title(title)
    axes.set_axis_off()
save(figure, "real_noise.png")
