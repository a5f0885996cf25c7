"""A grid search of ADMM's ``rho``, around the one that the rule chooses."""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest import mock

import torch

import torch_ogstv.functional as F
from torch_ogstv import _ops
from torch_ogstv._terms.tuning import Sample, Setup, Tuning

from .convergence import photographs, problems
from .degrade import header, rms, row

_FACTORS = (1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 16)
_STEPS = 50


def _prepare(prepare: Callable[..., Any], factor: float, sample: Sample, tuning: Tuning) -> Any:
    """With the automatic ``rho`` times ``factor``. A given one is in the problem's units."""
    rho = factor * Setup(*prepare(sample, tuning)).rho
    for unit in (sample.curvature, sample.blur_gain, sample.blur_gain):
        rho = rho if unit is None else rho * unit
    return prepare(sample._replace(rho=rho), tuning)


def main() -> None:
    torch.manual_seed(0)
    header(f"error after {_STEPS} steps", "best factor on `rho`", "the rule's, over that one's")
    for name, y, force, options in problems(photographs()):
        for size, lam in ((1, 1.6 * force), (3, force / 3)):
            arguments = {"group_size": size, "isotropic": size == 1, **options}
            minimiser = F.ogstv2d(y, lam, tol=1e-5, **arguments)
            errors = {}
            for factor in _FACTORS:
                with mock.patch.object(_ops, "prepare", partial(_prepare, _ops.prepare, factor)):
                    # From a guess, even plain TV takes ADMM's steps.
                    x = F.solve(F.ogstv2d, y, lam, iters=_STEPS, start=y, **arguments).x
                errors[factor] = rms(x - minimiser)
            best = min(errors, key=errors.__getitem__)
            row(f"{name}, groups of {size}", f"{best:g}", f"{errors[1] / errors[best]:.1f}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
