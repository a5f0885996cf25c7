"""A TV layer between two convolutions, trained on one photograph and tried on another."""

import skimage.data
import torch
from _figures import save_images
from torch import nn

from torch_ogstv import OGSTV2d

torch.manual_seed(0)
network = nn.Sequential(
    nn.Conv2d(3, 3, 1, bias=False),  # It learns colours that can be smoothed apart.
    OGSTV2d(0.01, iters=8, channels=3, learn=("lam", "group_weights")),
    nn.Conv2d(3, 3, 1, bias=False),
)
for convolution in (network[0], network[2]):
    nn.init.dirac_(convolution.get_parameter("weight"))

training, clean = (
    torch.tensor(pixels / 255).float().movedim(-1, 0)
    for pixels in (skimage.data.astronaut(), skimage.data.chelsea()[20:276, 100:356])
)
noisy = clean + 0.1 * torch.randn_like(clean)
panels = {"noisy": noisy, "untrained": network(noisy)}

optimiser = torch.optim.Adam(network.parameters(), lr=0.03)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 250)
for _ in range(250):
    crops = torch.stack(
        [training[:, i : i + 32, j : j + 32] for i, j in torch.randint(480, (6, 2))]
    )
    loss = nn.functional.mse_loss(network(crops + 0.1 * torch.randn_like(crops)), crops)
    optimiser.zero_grad()
    loss.backward()
    optimiser.step()
    schedule.step()

print("lam for each learned channel:", network[1].lam)
save_images("inside_a_network.png", clean, panels | {"trained": network(noisy)})
