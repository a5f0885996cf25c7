"""Pin a release: store what its users may have stored, with the results that it gave.

Run ``python tests/store_release.py VERSION`` with that release importable. It adds
``pickles-VERSION.pt``, ``programs-VERSION.zip`` and ``steps-VERSION.pt`` to ``stored/``.
"""

import io
import sys
import zipfile
from pathlib import Path

import skimage.data
import torch

import torch_ogstv as T
import torch_ogstv.functional as F
from torch_ogstv.adapters.deepinv import OGSTVDenoiser, TVPrior
from torch_ogstv.adapters.torchvision import Restore
from torch_ogstv.models import OGSNet

STORED = Path(__file__).with_name("stored")
PSF = torch.tensor([[0.1, 0.5, 0.05], [0.0, 0.2, 0.15]])


def pickles():
    """Every module, both fixed and learned, a network, and the adapters."""
    entries = []
    for entry in torch.load(STORED / "modules-1.pt", weights_only=True):
        module = getattr(T, entry["class"])(**entry["arguments"])
        module.load_state_dict(entry["state"])
        entries.append({"module": module, "inputs": (entry["input"],)})
    network = OGSNet.pretrained()
    del network.stages[1:]  # One stage holds every class, in an eighth of the bytes.
    y = torch.rand(1, 1, 9, 10)
    entries += [
        {"module": network, "inputs": (y, 0.1)},
        {"module": OGSTVDenoiser(lam_per_sigma=0.2, iters=3), "inputs": (y, 0.1)},
        {"module": TVPrior(), "inputs": (y,)},
        {"module": Restore(0.02, iters=3), "inputs": (y,)},
    ]
    with torch.no_grad():
        return [entry | {"output": entry["module"](*entry["inputs"])} for entry in entries]


def programs():
    """Modules that reach every operator between them, each with the shape of its input."""
    learned = {"iters": 2, "learn": ("lam",)}
    return {
        "tv1d": (T.TV1d(0.2, **learned), (9,)),
        "gstv1d": (T.GSTV1d(0.1, group_weights=[1.0, 2.0, 0.5], **learned), (9,)),
        "mtvd1d": (T.MTVD1d(0.2, **learned), (9,)),
        "shrink2d": (T.OGSShrink2d(0.05, **learned), (5, 6)),
        "tv2d": (T.TV2d(0.1, **learned), (5, 6)),
        "ogstv2d": (T.OGSTV2d(0.03, **learned), (5, 6)),
        "deblur": (T.OGSTV2d(0.01, psf=PSF, **learned), (5, 6)),
        "impulse": (T.TV3d(0.4, fidelity="l1", bounds=(0, 1), **learned), (2, 5, 6)),
        "tridiagonal": (_Tridiagonal(), (9,)),
    }


class _Tridiagonal(torch.nn.Module):
    def forward(self, y):
        return F.solve_tridiagonal(y[:, 1:], y + 3, y[:, :-1], y)


def store_programs(path):
    results = {}
    with zipfile.ZipFile(path, "x", zipfile.ZIP_LZMA) as archive:
        for name, (module, space) in programs().items():
            batch = {0: torch.export.Dim("batch")}
            program = torch.export.export(module, (torch.rand(2, *space),), dynamic_shapes=(batch,))
            for node in program.graph.nodes:  # These hold the paths of the exporting machine.
                node.meta.pop("stack_trace", None)
            torch.export.save(program, file := io.BytesIO())
            archive.writestr(f"{name}.pt2", file.getvalue())

            y = torch.rand(3, *space, requires_grad=True)
            x = module(y)
            (gradient,) = torch.autograd.grad(x.square().sum(), y)
            results[name] = {"input": y.detach(), "output": x.detach(), "gradient": gradient}
        torch.save(results, file := io.BytesIO())
        archive.writestr("results.pt", file.getvalue())


def calls():
    """A function's name, ``lam``, and the other arguments, for each path through the solvers."""
    holes = torch.rand(12, 13) < 0.7
    return [
        ("tv1d", 0.2, {"method": "mm"}),
        ("gstv1d", 0.1, {}),
        ("mtvd1d", 0.2, {}),
        ("ogs_shrink1d", 0.1, {"boundary": "reflect"}),
        ("ogs_shrink2d", 0.05, {"couple_channels": True}),
        ("tv2d", 0.1, {}),
        ("tv2d", 0.1, {"isotropic": False, "boundary": "circular"}),
        ("tv2d", 0.2 * torch.rand(1, 1, 12, 13), {"couple_channels": True}),
        ("tv2d", 0.05, {"mask": holes}),
        ("tv2d", 0.1, {"bounds": (0.2, 0.7)}),
        ("tv2d", 0.6, {"fidelity": "l1"}),
        ("tv2d", 0.01, {"psf": PSF, "boundary": "circular"}),
        ("ogstv2d", 0.02, {}),
        ("ogstv2d", 0.02, {"rho": 0.7, "group_weights": 0.5 + torch.rand(3, 3)}),
        ("ogstv2d", 0.04 * torch.rand(1, 2, 12, 13), {"isotropic": True}),
        ("ogstv2d", 0.02, {"shrink": "mm"}),
        ("ogstv2d", 0.02, {"shrink": "explicit"}),
        ("ogstv2d", 0.005, {"psf": PSF}),
        ("ogstv2d", 0.05, {"psf": PSF, "mask": holes, "fidelity": "l1", "bounds": (0, 1)}),
        ("tv3d", 0.1, {}),
        ("ogstv3d", 0.02, {"group_size": 2}),
    ]


def steps():
    """The exact steps, on which trained networks depend, on a photograph and on feature maps."""
    crops = skimage.data.camera()[100:148:2, 200:226:2].reshape(1, 2, 12, 13)
    inputs = {
        "photograph": torch.tensor(crops / 255).float() + 0.08 * torch.randn(1, 2, 12, 13),
        "features": torch.randn(1, 2, 12, 13).relu(),
    }
    entries = []
    for name, lam, options in calls():
        results = {
            (kind, iters): getattr(F, name)(y, lam, iters=iters, **options)
            for kind, y in inputs.items()
            for iters in (3, 70)
        }
        entries.append({"function": name, "lam": lam, "options": options, "results": results})
    return {"inputs": inputs, "calls": entries}


if __name__ == "__main__":
    version = int(sys.argv[1])
    torch.manual_seed(version)
    with (STORED / f"pickles-{version}.pt").open("xb") as pickled:
        torch.save(pickles(), pickled)
    with (STORED / f"steps-{version}.pt").open("xb") as stepped:
        torch.save(steps(), stepped)
    store_programs(STORED / f"programs-{version}.zip")
