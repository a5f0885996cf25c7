"""The operands of `prepare`, which turns a sample's statistics into the numbers of its run."""

from typing import NamedTuple

from torch import Tensor

# Bounds on the penalty's force over the data's size, beyond which the automatic rho stays as it is.
LEAST_RATIO = 2.0**-40
MOST_RATIO = 2.0**10

# Floors under the normalised data's size.
LEAST_CONTRAST = 1e-6
LEAST_DIFFERENCE = 1e-15

# In denoising, rho is WEAK·r / (r + WEAK_KNEE) + STRONG·r² / (1 + STRONG_KNEE·r²) at the ratio r.
WEAK, WEAK_KNEE = 0.2, 0.02
STRONG, STRONG_KNEE = 7.5, 0.75


class Tuning(NamedTuple):
    """How ADMM's penalty parameters follow from ``lam`` and the data's size.

    Attributes:
        rule: ``"none"`` for a solver without ``rho``; ``"denoising"``; and for other data terms
            ``"smooth"``, or ``"kinked"`` if the fidelity has no curvature.
        force_per_lam: the typical size of the penalty's subgradient for one difference.
        threshold_share: of the data's contrast, which the last two rules make the threshold.
        fit_base: the parameter of the fidelity's split is ``fit_base + fit_factor·rho**fit_power``,
            or under the kinked rule ``fit_base`` over the contrast. With no split, both are zero.
        held: whether the automatic ``rho`` is a constant to the gradient.
    """

    rule: str = "none"
    force_per_lam: float = 1.0
    threshold_share: float = 1.0
    fit_base: float = 0.0
    fit_factor: float = 0.0
    fit_power: float = 1.0
    held: bool = False

    @property
    def denoises(self) -> bool:
        """Whether ``lam`` is in the units of the data, so that the scale may follow it."""
        return self.rule in ("none", "denoising")

    @property
    def splits(self) -> bool:
        return self.fit_base + self.fit_factor > 0

    @property
    def least_size(self) -> float:
        return LEAST_DIFFERENCE if self.rule == "denoising" else LEAST_CONTRAST


class Sample(NamedTuple):
    """What is known of each sample, in the problem's units. Each is ``(B,)``."""

    lam: Tensor  # the penalty's strength
    data_size: Tensor | None  # the RMS difference in denoising, and otherwise the deviation
    rho: Tensor | None  # if the caller chose it
    force_factor: Tensor | None  # on ``force_per_lam``, from a weight map or the windows' weights
    curvature: Tensor | None  # of the data term, if that is not one
    blur_gain: Tensor | None
    reach: Tensor  # the scale of the data's span
    typical: Tensor | None = None  # With the next, it is given if there may be outliers.
    outlier_ratio: Tensor | None = None


class Setup(NamedTuple):
    """The numbers of each sample's run, in normalised units. Those without a use are empty."""

    strength: Tensor  # over rho
    rho: Tensor
    fit_weight: Tensor  # the fidelity's penalty parameter over rho; with no split, one over rho
    fit_rho: Tensor  # that parameter itself
    scale: Tensor
    outlier_limit: Tensor  # from which a difference of the data is there from the start
