"""A grid search of ADMM's ``rho``, around the one that the rule chooses."""

import argparse
from unittest import mock

import torch

import torch_ogstv.functional as F
from torch_ogstv._solvers.admm.tuning import choose_rho

from .convergence import photographs, problems
from .degrade import header, rms, row

_FACTORS = (1 / 16, 1 / 4, 1 / 2, 1, 2, 4, 16)
_STEPS = 50


def main() -> None:
    torch.manual_seed(0)
    header(f"error after {_STEPS} steps", "best factor on `rho`", "the rule's, over that one's")
    for name, y, force, options in problems(photographs()):
        for size, lam in ((1, 1.6 * force), (3, force / 3)):
            arguments = {"group_size": size, "isotropic": size == 1, **options}
            minimiser = F.ogstv2d(y, lam, tol=1e-5, **arguments)
            errors = {}
            for factor in _FACTORS:
                with mock.patch(
                    "torch_ogstv._problems.restoration.choose_rho",
                    lambda *operands, factor=factor: factor * choose_rho(*operands),
                ):
                    # From a guess, even plain TV takes ADMM's steps.
                    x = F.solve(F.ogstv2d, y, lam, iters=_STEPS, start=y, **arguments).x
                errors[factor] = rms(x - minimiser)
            best = min(errors, key=errors.__getitem__)
            row(f"{name}, groups of {size}", f"{best:g}", f"{errors[1] / errors[best]:.1f}")


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    main()
