"""A network that undoes a blur: a few steps of ADMM through a denoiser's stages.

It starts as plug-and-play ADMM with the denoiser's weights, and is then trained as a whole. Unlike
a plain denoiser, its stages hand their features from step to step, know which frequencies the blur
has left, and go back to the data in those alone.
"""

from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, pixel_shuffle, pixel_unshuffle

from .._terms.blur import convolve
from ._data_step import AXES
from ._filters import PHASES, Mix
from ._plug_and_play import Iterate, PlugAndPlay, StepWeights
from ._two_scales import DETAILS, GRID, STAGES, State, TwoScales

# For each pass, the set of stages that it runs. Two in colour would not fit in half a megabyte.
_SETS = {"grey": (0, 0, 0, 1, 1, 1), "rgb": (0, 0, 0, 0, 0)}
_GROUP_SIZE = 3
_FIRST_STEP = (1.0, 0.0, 0.7, 0.0, 1.0, 1.0)  # before training
_LAST_STEP = (0.6, 1.0, 0.7, 0.0, 1.0, 1.0)
_OCTAVES = (0.12, 0.4, 1.4, 4.0)  # the laplacian in the middle of each
_TRAITS = len(_OCTAVES) + 1


class Pass(nn.Module):
    """What differs from one step to the next.

    The stages see the image moved by ``shift`` pixels. Errors that follow their grid then differ
    between passes, and do not add up.
    """

    def __init__(self, design: TwoScales, step: Tensor, shift: int) -> None:
        super().__init__()
        self.step_of_traits = Mix(_TRAITS, len(StepWeights._fields))
        self.context_of_traits = Mix(_TRAITS, design.context)
        self.details_of_traits = Mix(_TRAITS, DETAILS, bias=False)
        self.details_of_change = Mix(design.channels * PHASES, DETAILS, bias=False)
        self.holds = nn.Parameter(torch.empty(STAGES, 2))  # toward the proposal, and the last z
        self.carry_details = nn.Parameter(torch.empty(DETAILS, 1, 1))
        self.carry_context = nn.Parameter(torch.empty(design.context, 1, 1))
        for parameter in self.parameters():
            nn.init.zeros_(parameter)
        self.step_of_traits.bias = nn.Parameter(step)
        self.design = design
        self.shift = shift

    def forward(
        self,
        stages: Iterable[nn.Module],
        problem: PlugAndPlay,
        traits: Tensor,
        iterate: Iterate,
        features: State,
    ) -> tuple[Iterate, State]:
        design, shift, shape = self.design, self.shift, iterate.z.shape[2:]
        proposal = problem.propose(
            iterate, StepWeights._make(self.step_of_traits(traits).split(1, 1))
        )
        trust = problem.sensing.trust(proposal.spread)
        anchor = _phases(proposal.noisy / proposal.noise, design, shift)
        earlier = _phases(iterate.z / proposal.noise, design, shift)

        details = self.details_of_traits(traits) + self.carry_details * features.details
        context = self.context_of_traits(traits) + self.carry_context * features.context
        state = State(anchor, self.details_of_change((anchor - earlier).abs(), details), context)
        white = design.white_noise(anchor)
        for stage, (to_data, to_earlier) in zip(stages, self.holds.to(anchor.dtype), strict=True):
            state = stage(state, anchor, white)
            removed = _image(anchor - state.x, shape, design, shift)
            back = _phases(convolve(removed, trust, AXES), design, shift)
            state = state._replace(x=torch.lerp(state.x, earlier, to_earlier) + to_data * back)
        return proposal.denoised_to(proposal.noise * _image(state.x, shape, design, shift)), state


class Sharpener(nn.Module):
    def __init__(self, design: TwoScales) -> None:
        super().__init__()
        self.design = design
        self.sets = _SETS[design.name]
        self.stages = nn.ModuleList()
        for _ in set(self.sets):
            self.stages.extend(design.stages(_GROUP_SIZE))
        count = len(self.sets)
        first, last = torch.tensor([_FIRST_STEP, _LAST_STEP])
        self.passes = nn.ModuleList(
            Pass(design, torch.lerp(first, last, k / (count - 1)), shift=(count - k) % 2)
            for k in range(count)
        )

    def forward(self, problem: PlugAndPlay, guess: Tensor) -> Iterate:
        """The data's mean is about zero."""
        traits = _traits_of(problem)
        iterate, features = Iterate.at(guess), self.design.first_state(_phases(guess, self.design))
        for each, which in zip(self.passes, self.sets, strict=True):
            stages = list(self.stages)[which * STAGES : (which + 1) * STAGES]
            iterate, features = each(stages, problem, traits, iterate, features)
        return iterate


def _traits_of(problem: PlugAndPlay) -> Tensor:
    """The relative noise, and each octave's share above the noise: ``(B, _TRAITS, 1, 1)``."""
    laplacian = problem.laplacian
    trust = problem.sensing.trust((problem.contrast / problem.sigma).square() / laplacian)
    traits = [problem.relative_noise.log() / 2 + 1]
    for middle in _OCTAVES:
        window = (-2 * (laplacian / middle).log().square()).flatten(2).softmax(2).view_as(laplacian)
        traits.append(2 * (window * trust).sum((2, 3), keepdim=True).mean(1, keepdim=True) - 1)
    return torch.cat(traits, 1)


def _phases(image: Tensor, design: TwoScales, shift: int = 0) -> Tensor:
    """As the stages hold an image."""
    height, width = image.shape[2:]
    image = _moved(image, shift)
    if height % GRID or width % GRID:
        image = pad(image, (0, -width % GRID, 0, -height % GRID), mode="replicate")
    return pixel_unshuffle(design.for_stages(image), 2)


def _image(phases: Tensor, shape: torch.Size, design: TwoScales, shift: int) -> Tensor:
    height, width = shape
    return _moved(design.from_stages(pixel_shuffle(phases, 2))[..., :height, :width], -shift)


def _moved(image: Tensor, shift: int) -> Tensor:
    return image.roll((shift, shift), (2, 3)) if shift else image
