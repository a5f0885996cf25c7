"""The loop that all recipes share: seeding, validation, logs, checkpoints and distribution."""

import argparse
import csv
import os
import random
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as distributed
from matplotlib.figure import Figure
from torch import Tensor, nn
from tqdm import tqdm

CHECKPOINT_VERSION = 1

_FAINT = 0.01  # A weaker noise, or none, counts as this much in the loss.

# Options that may change when a run is resumed, because the result does not depend on them.
_INCIDENTAL = (
    "folder",
    "out",
    "start",
    "device",
    "compile",
    "every",
    "stop_after",
    "threads",
    "memory",
)

# What a checkpoint means by leaving an option out.
_FORMER_SETTINGS = {"name": "small"}

# The clean signal, then the model's inputs.
Example = tuple[Tensor, ...]


def _adam(parameters: Iterable[nn.Parameter]) -> torch.optim.Optimizer:
    return torch.optim.Adam(parameters, betas=(0.9, 0.99))


class Recipe(NamedTuple):
    model: nn.Module
    draw: Callable[[], Example]  # from the global generators, which the loop seeds
    validation: Sequence[Example]
    baseline: Callable[..., Tensor]  # what the model has to beat
    optimiser: Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer] = _adam


def make_parser(
    description: str | None, steps: int, batch: int, lr: float
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter
    )
    parser.add_argument(
        "--out", type=Path, required=True, help="a folder; a run found there is resumed"
    )
    parser.add_argument("--start", type=Path, help="weights to train further, such as a weights.pt")
    parser.add_argument("--steps", type=int, default=steps, help="updates in all")
    parser.add_argument(
        "--batch", type=int, default=batch, help="examples in an update, over all processes"
    )
    parser.add_argument("--lr", type=float, default=lr, help="the peak learning rate")
    parser.add_argument("--seed", type=int, default=0, help="of the start, the crops and the noise")
    parser.add_argument(
        "--every", type=int, default=500, help="steps between validations and checkpoints"
    )
    parser.add_argument("--stop-after", type=int, help="pause at this step")
    parser.add_argument(
        "--device", default="cuda" if torch.cuda.is_available() else "cpu", help="cpu or cuda"
    )
    parser.add_argument("--threads", type=int, help="CPU threads for each process")
    parser.add_argument("--compile", action="store_true", help="use torch.compile")
    return parser


def train(make_recipe: Callable[[argparse.Namespace], Recipe], options: argparse.Namespace) -> None:
    rank, world = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    if options.batch % world:
        sys.exit(f"--batch is {options.batch}; give a multiple of the {world} processes.")
    if options.threads:
        torch.set_num_threads(options.threads)
    device = torch.device(options.device)
    if device.type == "cuda" and device.index is None:
        torch.cuda.set_device(device := torch.device("cuda", int(os.environ.get("LOCAL_RANK", 0))))

    torch.manual_seed(options.seed)
    random.seed(options.seed)
    recipe = make_recipe(options)
    model = recipe.model.to(device)
    if options.start:
        _load_start(options.start, model)
    optimiser = recipe.optimiser(model.parameters())
    settings = {name: value for name, value in vars(options).items() if name not in _INCIDENTAL}
    log = _resume(options.out / "checkpoint.pt", settings, model, optimiser)
    network: Callable[..., Tensor] = model
    if world > 1:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
        network = nn.parallel.DistributedDataParallel(model)
    if options.compile:
        # Alike stages share their code. The layers take channels first, so the layout must stay.
        for part in getattr(model, "stages", [model]):
            part.compile(dynamic=False, options={"layout_optimization": False})

    def record(step: int, training_loss: float) -> None:
        if rank == 0:
            loss, psnr = evaluate(model, recipe.validation, device)
            log.append(
                {
                    "step": step,
                    "training_loss": training_loss,
                    "validation_loss": loss,
                    "validation_psnr": psnr,
                }
            )
            state = {"model": model.state_dict(), "optimiser": optimiser.state_dict(), "log": log}
            _save(options.out, {"version": CHECKPOINT_VERSION, "settings": settings, **state})
            progress.set_postfix_str(f"validation {psnr:.2f} dB")

    first, last = (
        int(log[-1]["step"]) if log else 0,
        min(options.stop_after or options.steps, options.steps),
    )
    progress = tqdm(
        range(first, last), initial=first, total=options.steps, disable=rank > 0, mininterval=1
    )
    if not log:
        record(0, float("nan"))
    losses = []
    for step in progress:
        examples = [
            _seeded(recipe.draw, options.seed, step, i) for i in range(rank, options.batch, world)
        ]
        clean, *inputs = (torch.stack(parts).to(device) for parts in zip(*examples, strict=True))
        loss = _loss(network(*inputs), clean, inputs[0])
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.05, error_if_nonfinite=True)
        # A short warm-up, then a straight line down to zero.
        done = (step + 0.5) / options.steps
        lr = options.lr * min(done / 0.03, (1 - done) / 0.97)
        for group in optimiser.param_groups:
            group["lr"] = lr * group.get("rate", 1)
        optimiser.step()
        losses.append(loss.detach())
        if (step + 1) % options.every == 0 or step + 1 == last:
            record(step + 1, float(torch.stack(losses).mean()))
            losses.clear()

    if rank == 0:
        psnr, baseline = (
            log[-1]["validation_psnr"],
            evaluate(recipe.baseline, recipe.validation, device)[1],
        )
        print(
            f"Validation PSNR {psnr:.2f} dB, baseline {baseline:.2f} dB, gain "
            f"{psnr - baseline:+.2f} dB."
        )
    if world > 1:
        distributed.destroy_process_group()


@torch.no_grad()
def evaluate(
    model: Callable[..., Tensor], examples: Sequence[Example], device: torch.device
) -> tuple[float, float]:
    """The mean loss, and the mean PSNR for a peak of one."""
    scores = []
    for example in examples:
        clean, *inputs = (part[None].to(device) for part in example)
        with torch.compiler.set_stance("force_eager"):
            x = model(*inputs)
        scores.append(
            [float(_loss(x, clean, inputs[0])), float(-10 * (x - clean).square().mean().log10())]
        )
    loss, psnr = np.mean(scores, 0)
    return float(loss), float(psnr)


def _loss(x: Tensor, clean: Tensor, degraded: Tensor) -> Tensor:
    """The squared error over the input's RMS error, so that all noise levels count alike."""
    errors = [(image - clean).square().flatten(1).mean(1) for image in (x, degraded)]
    return (errors[0] / errors[1].sqrt().clamp(min=_FAINT)).mean()


def _seeded(draw: Callable[[], Example], *key: int) -> Example:
    """An example depends on its place in the run, not on restarts or the count of processes."""
    seed = int(np.random.SeedSequence(key).generate_state(1)[0])
    torch.default_generator.manual_seed(seed)
    random.seed(seed)
    return draw()


def _load_start(path: Path, model: nn.Module) -> None:
    try:
        model.load_state_dict(torch.load(path, map_location="cpu", weights_only=True))
    except Exception as error:
        sys.exit(
            f"{path} does not hold this model's weights ({type(error).__name__}); give the "
            "weights.pt of a run of the same recipe and model."
        )


def _resume(
    path: Path, settings: dict[str, Any], model: nn.Module, optimiser: torch.optim.Optimizer
) -> list[dict[str, float]]:
    if not path.exists():
        return []
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        version = checkpoint["version"]
    except Exception as error:
        sys.exit(
            f"{path} is not a checkpoint ({type(error).__name__}); remove it or give another --out."
        )
    if version != CHECKPOINT_VERSION:
        sys.exit(
            f"{path} has format version {version}; this release reads version {CHECKPOINT_VERSION}."
        )
    for name, value in (_FORMER_SETTINGS | checkpoint["settings"]).items():
        if settings.get(name, _FORMER_SETTINGS.get(name)) != value:
            sys.exit(
                f"{path} is a run with --{name.replace('_', '-')} {value}; give that, or another "
                "--out."
            )
    model.load_state_dict(checkpoint["model"])
    optimiser.load_state_dict(checkpoint["optimiser"])
    for parameter, state in optimiser.state.items():  # A number may have been saved without axes.
        for moment in state.keys() & {"exp_avg", "exp_avg_sq"}:
            state[moment] = state[moment].view_as(parameter)
    return list(checkpoint["log"])


def _save(folder: Path, checkpoint: dict[str, Any]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    log = checkpoint["log"]
    with (folder / "log.csv").open("w", newline="") as text:
        writer = csv.DictWriter(text, list(log[0]))
        writer.writeheader()
        writer.writerows(log)
    _plot(log, folder / "curves.png")
    weights = {name: value.cpu() for name, value in checkpoint["model"].items()}
    for name, content in (("weights.pt", weights), ("checkpoint.pt", checkpoint)):
        with (partial := folder / f"{name}.partial").open("wb") as file:
            torch.save(content, file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(folder / name)


def _plot(log: list[dict[str, float]], path: Path) -> None:
    figure = Figure(figsize=(9, 3.5), layout="constrained")
    losses, quality = figure.subplots(1, 2)
    rows = log[1:] if len(log) > 2 else log  # The untrained model would flatten the rest.
    steps = [row["step"] for row in rows]
    for name in ("training", "validation"):
        losses.plot(steps, [row[f"{name}_loss"] for row in rows], ".-", label=name)
    losses.set(xlabel="step", ylabel="loss")
    losses.legend()
    quality.plot(steps, [row["validation_psnr"] for row in rows], ".-", color="C1")
    quality.set(xlabel="step", ylabel="validation PSNR (dB)")
    figure.savefig(path)
