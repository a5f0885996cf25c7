"""``solve(..., operator=)`` against deepinv's own TV prior, on deepinv's operators.

Each is timed for the fewest steps that come within 0.1 dB of the minimiser's PSNR. deepinv takes
the best of its solvers and step sizes: with its prior as it comes, and with the prior's inner steps
cut to the best count. A run that takes over 25 s is given up.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import deepinv
import skimage.data
import skimage.transform
import torch
from torch import Tensor

import torch_ogstv.functional as F

from .degrade import header, psnr, row
from .timing import Job, measure, seconds

_NEAR = 0.1  # dB
_MOST_STEPS = 1000
_LONGEST_TRY = 25.0  # seconds
_INNER_STEPS = (100, 20, 10, 5)
_SOLVERS = [("FISTA", 1.0), ("ADMM", 10.0), ("ADMM", 30.0)]  # with their step sizes


class Task(NamedTuple):
    clean: Tensor
    physics: Any
    y: Tensor
    lam: float


class Run(NamedTuple):
    solver: str
    steps: int
    calls: int  # of the operator
    time: float


def mri(side: int) -> Task:
    """A quarter of the lines, and the middle ones, which makes a third."""
    real = _picture(skimage.data.shepp_logan_phantom(), side)
    clean = torch.cat([real, torch.zeros_like(real)], 1)
    kept = (torch.rand(side) < 0.25) | ((torch.arange(side) - side // 2).abs() < side / 26)
    physics = deepinv.physics.MRI(mask=kept.float().expand(side, side))
    return Task(
        clean, physics, physics(clean) + 0.02 * physics.mask * torch.randn_like(clean), 0.01
    )


def ct(side: int) -> Task:
    """From 30 views."""
    clean = _picture(skimage.data.shepp_logan_phantom(), side)
    noise = deepinv.physics.GaussianNoise(0.005)
    physics = deepinv.physics.Tomography(30, side, normalize=True, noise_model=noise)
    return Task(clean, physics, physics(clean), 2e-4)


def super_resolution(side: int) -> Task:
    clean = _picture(skimage.data.camera(), side)
    noise = deepinv.physics.GaussianNoise(0.01)
    physics = deepinv.physics.Downsampling(clean.shape[1:], "bicubic", 2, noise_model=noise)
    return Task(clean, physics, physics(clean), 1e-3)


@torch.no_grad()
def inverse(device: torch.device) -> None:
    tasks = {"MRI, 256²": mri(256), "CT, 96²": ct(96), "×2, 256²": super_resolution(256)}
    header("problem", "solver", "steps", "calls of `A`", "time", "ratio")
    for name, task in tasks.items():
        task = Task(task.clean.to(device), task.physics.to(device), task.y.to(device), task.lam)
        goal = float(psnr(_ours(task, iters=600).x, task.clean)) - _NEAR
        steps = _our_steps(task, goal)
        ours = partial(_ours, task, iters=steps)
        (timing,) = measure(ours)
        row(f"{name}, {goal + _NEAR:.1f} dB", "`solve`", steps, _calls(task, ours), timing, "")
        told = partial(ours, operator_norm=_norm(task))
        (told_timing,) = measure(told)
        row("", "with `operator_norm`", steps, _calls(task, told), told_timing, "")
        for inner_steps in ((None,), _INNER_STEPS):
            best = _their_best(task, goal, inner_steps)
            if best is None:
                row("", "deepinv", "", "", f"over {_LONGEST_TRY:g} s", "")
            else:
                ratio = "; ".join(f"{best.time / x.median:.1f}×" for x in (timing, told_timing))
                row("", best.solver, best.steps, best.calls, seconds(best.time), ratio)


def _picture(pixels: Any, side: int) -> Tensor:
    return torch.tensor(skimage.transform.resize(pixels, (side, side))).float()[None, None]


def _ours(task: Task, **options: Any) -> Any:
    maps = {"operator": task.physics.A, "adjoint": task.physics.A_adjoint}
    return F.solve(F.tv2d, task.y, task.lam, **maps, **options)


def _norm(task: Task) -> float:
    """deepinv's own estimate, which its step size rests on too."""
    return float(task.physics.compute_sqnorm(task.clean, tol=1e-4, verbose=False)) ** 0.5


def _our_steps(task: Task, goal: float) -> int:
    solution = None
    for steps in range(1, _MOST_STEPS):
        solution = _ours(task, iters=1, start=solution)
        if psnr(solution.x, task.clean) >= goal:
            return steps
    raise SystemExit(f"solve has not reached {goal:.2f} dB.")


def _theirs(
    task: Task,
    solver: str,
    size: float,
    inner_steps: int | None,
    steps: int,
    watch: Callable[[Tensor], None] | None = None,
) -> Tensor:
    """The prior keeps a state, so each run has its own. deepinv is given the step size."""
    prior = deepinv.optim.TVPrior(**({} if inner_steps is None else {"n_it_max": inner_steps}))
    if watch is not None:
        prior.TVModel.register_forward_hook(lambda _, __, x: watch(x))
    size *= 4 if isinstance(task.physics, deepinv.physics.Downsampling) else 1
    options = {"lambda_reg": task.lam, "stepsize": size, "max_iter": steps, "early_stop": False}
    x: Tensor = getattr(deepinv.optim, solver)(deepinv.optim.L2(), prior, **options)(
        task.y, task.physics
    )
    return x


def _their_best(task: Task, goal: float, inner_steps: Sequence[int | None]) -> Run | None:
    best = None
    for inner, (solver, size) in itertools.product(inner_steps, _SOLVERS):
        run = partial(_theirs, task, solver, size, inner)
        with _counted(task.physics, "A") as calls:
            start = time.perf_counter()
            steps = _their_steps(run, task, goal, start + (best.time if best else _LONGEST_TRY))
        if steps is not None:
            name = f"deepinv's {solver}" + (f", {inner} inner steps" if inner else "")
            best = Run(name, steps, len(calls), time.perf_counter() - start)
    return best


def _their_steps(
    run: Callable[..., Tensor], task: Task, goal: float, deadline: float
) -> int | None:
    scores: list[float] = []

    def watch(x: Tensor) -> None:
        scores.append(float(psnr(x, task.clean)))
        if scores[-1] >= goal or time.perf_counter() > deadline:
            raise TimeoutError

    with contextlib.suppress(TimeoutError):
        run(_MOST_STEPS, watch)
    return len(scores) if scores[-1] >= goal and time.perf_counter() <= deadline else None


def _calls(task: Task, job: Job) -> str:
    with _counted(task.physics, "A") as calls:
        job()
    return str(len(calls))


@contextlib.contextmanager
def _counted(owner: Any, name: str) -> Iterator[list[None]]:
    calls: list[None] = []
    method = getattr(owner, name)

    def counting(*args: Any, **kwargs: Any) -> Any:
        calls.append(None)
        return method(*args, **kwargs)

    setattr(owner, name, counting)
    yield calls
    delattr(owner, name)
