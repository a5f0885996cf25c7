"""Pin a release: store what its users may have stored, with the results that it gave.

The tables below cover what the latest release added to the one before it. Rewrite them for the
next, and run ``python tests/store_release.py VERSION`` with that release importable. It adds files
that end in ``-VERSION`` to ``stored/``, and adds the operators that its programs name to
``operators.txt``.
"""

import importlib
import inspect
import io
import re
import sys
import zipfile
from pathlib import Path

import skimage.data
import torch

import torch_ogstv as T
import torch_ogstv.functional as F
from torch_ogstv.adapters.deepinv import OGSTVDenoiser, OGSTVPrior, TVDenoiser, TVPrior
from torch_ogstv.adapters.torchvision import Restore
from torch_ogstv.models import OGSNet

STORED = Path(__file__).with_name("stored")
ADAPTERS = [".adapters.dask", ".adapters.deepinv", ".adapters.torchvision"]
PUBLIC = ["", ".functional", ".models", *ADAPTERS]
METHODS = ("forward", "solve", "pretrained", "restore", "fn", "prox", "reset_parameters", "detach")
PSF = torch.tensor([[0.1, 0.5, 0.05], [0.0, 0.2, 0.15]])
GAPS = torch.tensor([0, 1, 0.5, 2, 0, 0, 1, 1, 0.7])


def public_interface():
    """A line for each public name and method, with its parameters and their defaults."""

    def describe(name, function):
        parameters = inspect.signature(function).parameters.values()
        return name + str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))

    for suffix in PUBLIC:
        module = importlib.import_module("torch_ogstv" + suffix)
        for name in sorted(module.__all__):
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(value) or value is T.ConvergenceWarning:
                yield path
                continue
            yield path if value is T.Solution else describe(path, value)  # Only `solve` makes one.
            for method in METHODS:
                home = getattr(getattr(value, method, None), "__module__", "")
                if home.startswith("torch_ogstv"):
                    yield describe(f"{path}.{method}", getattr(value, method))


def operator_schemas():
    names = [x for x in torch._C._dispatch_get_all_op_names() if x.startswith("torch_ogstv::")]
    packets = [getattr(torch.ops.torch_ogstv, name.partition("::")[2]) for name in sorted(names)]
    return [str(packet.default._schema) for packet in packets]


def operators_named_by(archive):
    """The names of the library's operators in an archive of exported programs."""
    names = set()
    for name in archive.namelist():
        with zipfile.ZipFile(io.BytesIO(archive.read(name))) as program:
            for graph in (part for part in program.namelist() if part.endswith(".json")):
                names.update(re.findall(r"ops\.torch_ogstv\.(\w+)", program.read(graph).decode()))
    return names


def modules():
    """A class's name, its arguments, and the shape of a sample. Every class learns a number."""
    lam = {"lam": 0.05, "learn": ("lam",)}
    steps = lam | {"iters": 3}
    signal, image, volume = (9,), (3, 4, 5), (2, 3, 4)
    shaped = {"nonconvexity": 0.3, "learn": ("lam", "nonconvexity")}
    axes = {"axis_weights": (0.5, 1.0), "learn": ("lam", "axis_weights")}
    smooth = {"smoothing": 0.1, "learn": ("lam", "smoothing")}
    return [
        ("TV1d", lam | {"mask": GAPS}, signal),
        ("GSTV1d", steps | shaped | {"mask": GAPS}, signal),
        ("MTVD1d", steps | shaped | {"mask": GAPS}, signal),
        ("Trend1d", steps | {"mask": GAPS}, signal),
        ("Trend1d", steps | {"learn": ("lam", "rho")}, signal),
        ("OGSShrink1d", steps | shaped, signal),
        ("OGSShrink2d", steps | shaped, image),
        ("TV2d", steps | axes | {"opponent": True}, image),
        ("TV2d", steps | {"fidelity": "poisson"}, image),
        ("TV3d", steps | shaped, volume),
        ("OGSTV2d", steps | axes | {"nonconvexity": 0.3}, image),
        ("OGSTV2d", steps | {"psf": PSF, "learn": ("lam", "rho", "psf")}, image),
        ("OGSTV3d", steps | {"group_size": 2, "axis_weights": (0.4, 1, 1)}, volume),
        ("TGV2d", steps | {"psf": PSF, "learn": ("lam", "ratio")}, image),
        ("TGV2d", steps | {"rho": 0.7}, image),
        ("TV2d", steps | {"learn": ("lam", "rho")}, image),
        *((name, lam | smooth, signal) for name in ("TV1dLoss", "GSTV1dLoss", "OGS1dLoss")),
        ("MTVD1dLoss", lam | shaped, signal),
        ("OGS2dLoss", lam | smooth, image),
        ("TV2dLoss", lam | axes | {"opponent": True}, image),
        ("OGSTV2dLoss", lam | smooth | {"opponent": True}, image),
        *((name, lam | smooth, volume) for name in ("TV3dLoss", "OGSTV3dLoss")),
    ]


def trained(name, arguments):
    """With parameters that have left the constructor's values."""
    module = getattr(T, name)(**arguments)
    for parameter in module.parameters():
        parameter.data += 0.1 * torch.rand_like(parameter)
    return module


def one_stage(name):
    """It holds every class of the network, in a seventh of the bytes."""
    network = OGSNet.pretrained(name)
    del network.stages[1:]
    return network


@torch.no_grad()
def states():
    entries = []
    for name, arguments, space in modules():
        module, y = trained(name, arguments), torch.rand(2, *space)
        entry = {"class": name, "arguments": arguments, "state": module.state_dict()}
        entries.append(entry | {"input": y, "output": module(y)})
    return entries


@torch.no_grad()
def pickles():
    """Every module, the networks, and the adapters."""
    entries = [
        {"module": trained(name, arguments), "inputs": (torch.rand(2, *space),)}
        for name, arguments, space in modules()
    ]
    y = torch.rand(1, 3, 9, 10)
    options = {"opponent": True, "axis_weights": (0.5, 1), "bounds": (0.2, 0.8), "iters": 3}
    entries += [
        {"module": one_stage("grey"), "inputs": (y[:, :1], 0.1)},
        {"module": OGSTVDenoiser(lam_per_sigma=0.2, **options), "inputs": (y, 0.1)},
        {"module": TVDenoiser(lam_per_sigma=0.8, nonconvexity=0.3, iters=3), "inputs": (y, 0.1)},
        {"module": OGSTVPrior(**options), "inputs": (y,)},
        {"module": TVPrior(**options), "inputs": (y,)},
        {"module": Restore(0.02, opponent=True, iters=3), "inputs": (y,)},
    ]
    return [entry | {"output": entry["module"](*entry["inputs"])} for entry in entries]


class _AtKnownNoise(torch.nn.Module):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, y):
        return self.network(y, 0.1)


class _Stages(torch.nn.ModuleList):
    """Its result also holds the verdict, so that an export keeps the test of convergence."""

    def forward(self, y):
        solution = None
        for stage in self:
            solution = stage.solve(y, start=solution)
        return solution.x + solution.converged[:, None, None]


def programs():
    """Modules that reach every operator that an export can hold, each with its sample's shape."""
    learned = {"iters": 2, "learn": ("lam",)}

    def stages(layer, *lams, **options):
        return _Stages(layer(lam, **learned | options) for lam in lams)

    return {
        "tv1d": (T.TV1d(0.2, learn="lam"), (9,)),
        "tv1d-gaps": (T.TV1d(0.2, mask=GAPS, **learned), (9,)),
        "gstv1d": (T.GSTV1d(0.1, **learned), (9,)),
        "mtvd1d": (T.MTVD1d(0.2, **learned), (9,)),
        "trend1d": (T.Trend1d(0.2, learn="lam"), (9,)),
        "shrink2d": (T.OGSShrink2d(0.05, **learned), (5, 6)),
        "shrink2d-stages": (stages(T.OGSShrink2d, 0.05, 0.02), (5, 6)),
        "tv2d": (T.TV2d(0.1, **learned), (5, 6)),
        "tv2d-long": (T.TV2d(0.1, iters=20), (5, 6)),
        "tv2d-stages": (stages(T.TV2d, 0.1, 0.05), (5, 6)),
        "tv2d-long-stages": (stages(T.TV2d, 0.1, 0.05, iters=7), (5, 6)),
        "ogstv2d": (T.OGSTV2d(0.03, **learned), (5, 6)),
        "deblur-stages": (stages(T.OGSTV2d, 0.01, 0.02, psf=PSF, bounds=(0.1, 0.9)), (5, 6)),
        "circular": (T.TV2d(0.01, psf=PSF, boundary="circular", **learned), (5, 6)),
        "opponent": (T.TV2d(0.1, opponent=True, bounds=(0.1, 0.9), **learned), (3, 5, 6)),
        "poisson": (T.TV3d(0.1, fidelity="poisson", **learned), (2, 5, 6)),
        "tgv2d": (T.TGV2d(0.1, **learned), (5, 6)),
        "loss": (T.OGSTV2dLoss(0.1, smoothing=0.1, learn="lam"), (5, 6)),
        "grey": (_AtKnownNoise(one_stage("grey")), (1, 8, 12)),
    }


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
    holes = torch.rand(9, 10) < 0.7
    lam_map = 0.05 * torch.rand(1, 1, 9, 10)
    given = {"rho": 0.7}
    return [
        ("trend1d", 0.2, given),
        ("tv2d", 0.1, given | {"opponent": True, "bounds": (0.2, 0.7)}),
        ("tv2d", 0.1, given | {"nonconvexity": 0.4}),
        ("tv2d", 0.05, given | {"fidelity": "poisson", "psf": 3 * PSF, "bounds": (0, None)}),
        ("ogstv2d", lam_map, given),
        ("ogstv2d", 0.02, given | {"mask": 5 * holes}),
        ("ogstv2d", 0.1, given | {"fidelity": "l1", "psf": PSF}),
        ("ogstv2d", 0.01, given | {"psf": 3 * PSF, "boundary": "circular"}),
        ("ogstv2d", 0.02, given | {"shrink": "mm"}),
        ("tgv2d", 0.1, given),
        ("tgv2d", 0.01, given | {"psf": PSF}),
        ("tv3d", 0.1, given | {"axis_weights": (0.4, 1, 1)}),
    ]


def steps():
    """The exact steps, on which trained networks depend. Outliers change those after the 120th."""
    crop = torch.tensor(skimage.data.astronaut()[100:136:4, 200:240:4] / 255).float()
    photograph = (crop.movedim(-1, 0)[None] + 0.08 * torch.randn(1, 3, 9, 10)).abs()
    hot = photograph.double()
    hot[0, :, 4, 5] = 1e4
    inputs = {"photograph": photograph, "features": torch.randn(1, 3, 9, 10).relu(), "hot": hot}
    counts = {"photograph": (3, 70), "features": (3, 70), "hot": (3, 150)}
    entries = []
    for name, lam, options in calls():
        results = {
            (kind, iters): getattr(F, name)(y, lam, iters=iters, **options)
            for kind, y in inputs.items()
            for iters in counts[kind]
        }
        entries.append({"function": name, "lam": lam, "options": options, "results": results})
    return {"inputs": inputs, "calls": entries}


if __name__ == "__main__":
    version = int(sys.argv[1])
    torch.manual_seed(version)
    makers = {"states": states, "pickles": pickles, "steps": steps}
    for kind, make in makers.items():
        with (STORED / f"{kind}-{version}.pt").open("xb") as stored:
            torch.save(make(), stored)
    store_programs(STORED / f"programs-{version}.zip")
    with (STORED / f"interface-{version}.txt").open("x") as stored:
        stored.writelines(line + "\n" for line in public_interface())
    named = operators_named_by(zipfile.ZipFile(STORED / f"programs-{version}.zip"))
    schemas = {line for line in operator_schemas() if re.match(r".*?::(\w+)", line)[1] in named}
    schemas.update((STORED / "operators.txt").read_text().splitlines())
    (STORED / "operators.txt").write_text("".join(line + "\n" for line in sorted(schemas)))
