"""How far a layer after the first stage of a pretrained ResNet-18 disturbs it.

The weights are timm's, from the Hugging Face hub.
"""

import argparse
from pathlib import Path

import torch
from huggingface_hub import hf_hub_download
from safetensors.torch import load_file
from torch import Tensor, nn
from torchvision.models import resnet18
from torchvision.transforms import v2

import torch_ogstv.functional as F
from training.data import load_folder

from . import manual
from .degrade import header, row


@torch.no_grad()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="colour photographs")
    normalise = v2.Normalize([0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    prepare = v2.Compose([v2.Resize(256), v2.CenterCrop(224), normalise])
    images = torch.stack([prepare(x) for x in load_folder(parser.parse_args().folder, colour=True)])

    net = resnet18().eval()
    net.load_state_dict(load_file(hf_hub_download("timm/resnet18.a1_in1k", "model.safetensors")))
    parts = list(net.children())
    head, tail = nn.Sequential(*parts[:5]), nn.Sequential(*parts[5:-1], nn.Flatten(), net.fc)
    features = head(images)
    classes = tail(features).argmax(1)

    def report(name: str, smoothed: Tensor) -> None:
        change = (smoothed - features).norm() / features.norm()
        row(name, f"{change:.1%}", int((tail(smoothed).argmax(1) != classes).sum()))

    header("`lam`", "change in the features", f"changed classes, of {len(images)}")
    gentle_layer = manual.function_of("gentle_layer", "training.md")
    for share in (0.01, 0.05):
        report(f"{share} of each channel's deviation", gentle_layer(features[:8], share)(features))
    report("`suggest_lam`", F.tv2d(features, F.suggest_lam(F.tv2d, features), iters=10))


if __name__ == "__main__":
    main()
