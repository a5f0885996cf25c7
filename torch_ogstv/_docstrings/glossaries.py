"""What the arguments that several public entries share mean."""

from . import RETURNS

_STRENGTH = (
    "the penalty's weight, at least zero: a number, or a tensor with as many axes as the data"
)
_GROUP_WEIGHTS = (
    "the weights ``w`` within a group, at least zero, of the shape that ``group_size`` gives; ones "
    "by default. They lie over each window unflipped."
)

# ---- The layers

_ANY_LAYER = {
    "group_weights": _GROUP_WEIGHTS,
    "nonconvexity": (
        "``a``, from 0 up to but not including 1: a number, or one for each sample. The penalty "
        "``R`` loses its Moreau envelope, ``min_v R(v) + (a/2)·‖x − v‖²``, and so spares large "
        "jumps, while the whole cost stays convex. Zero is the convex penalty."
    ),
    "fidelity": (
        'how the prediction ``z`` is held to the data: ``"l2"`` is ``½‖z − y‖²``; ``"l1"`` is '
        '``‖z − y‖₁``, for outliers; ``"poisson"`` is ``Σ z − y·log z``, for counts; or a '
        "`Fidelity` of your own. With L1 and counts, ``lam`` has no units. Only L2 takes a "
        "``nonconvexity``."
    ),
    "background": (
        'for ``fidelity="poisson"``, known counts that are added to the prediction: a number, or '
        "a tensor that is shaped as a ``mask`` may be."
    ),
    "rho": (
        "the penalty parameter of ADMM, above zero: a number, or one for each sample. It sets the "
        "speed, not the minimiser. By default it is chosen from the ratio of ``lam`` to the data. "
        "Passing it selects ADMM."
    ),
    "iters": (
        "take exactly this many steps, and differentiate them as an unrolled network; with "
        "``tol``, the most steps to take. With neither, each sample runs until it is within about "
        "5% of the noise level of its minimiser, or under ``vmap``, export and graph capture for "
        "a fixed count of steps."
    ),
    "tol": (
        "run each sample on until a step changes it by less than this, relative to the standard "
        "deviation of ``y`` without its outliers. The gradient is then that of the minimiser, by "
        "implicit differentiation, at a memory that does not grow with the steps."
    ),
    RETURNS: "``x``, with the shape, the type and the device of ``y``.",
}

_ALONG_DIM = {
    "group_size": "the length ``K`` of the groups. Every window that overlaps the data is one.",
    "dim": "the axis along which the signals run.",
}

SIGNALS = {
    **_ANY_LAYER,
    **_ALONG_DIM,
    "y": "real or complex signals of length ``n`` along ``dim``. All other axes are batch.",
    "lam": f"{_STRENGTH}. A map has one entry for each difference, ``n - 1``.",
    "couple_channels": (
        "whether the channels share each norm, and so their jumps or knots. They are the last axis "
        "other than ``dim``."
    ),
    "mask": (
        "weights of the fidelity, ``(n,)`` or with as many axes as ``y``. Where it is zero, "
        "``y`` is ignored, NaN included, and ``x`` fills the gap."
    ),
}


def _on_grids(samples: str, sides: str, taps: str, place: str) -> dict[str, str]:
    return {
        **_ANY_LAYER,
        "y": (
            f"real or complex {samples} ``(..., {sides})``. Leading axes are batch, and any "
            "channels come just before these."
        ),
        "lam": (
            f"{_STRENGTH}. It may vary by sample, channel or {place}, where it weighs the "
            f"differences from that {place} to the next ones."
        ),
        "group_size": (
            f"the side of the groups, or ``({taps})``. Every window that overlaps the data is one."
        ),
        "isotropic": (
            "whether the differences along all axes share one Euclidean norm. If not, each axis "
            "is penalised by itself, which favours edges along the axes."
        ),
        "couple_channels": "whether the channels share each norm, and so their edges.",
        "opponent": (
            "for red, green and blue channels, whether to penalise the brightness and two colour "
            "differences instead. A ``lam`` for each channel then refers to those."
        ),
        "axis_weights": (
            "a factor on ``lam`` for each spatial axis in order: numbers, or tensors that are "
            "shaped as ``lam`` may be. Pass one over the spacing of the grid; 0 frees an axis."
        ),
        "psf": (
            f"the blur to undo: a convolution kernel ``({taps})``, centred at ``size // 2``. With "
            "as many axes as ``y``, it may vary by sample or channel. It excludes a "
            "``nonconvexity``."
        ),
        "mask": (
            f"weights of the fidelity, ``({sides})`` or with as many axes as ``y``. Where it is "
            "zero, ``y`` is ignored, NaN included, and ``x`` fills the gap."
        ),
        "bounds": "``(low, high)``, which ``x`` stays within. Either may be ``None``.",
        "boundary": (
            '``"free"`` stops the differences at the edge, and with a ``psf`` also solves for as '
            'much beyond it as the blur reaches. ``"circular"`` wraps everything around.'
        ),
        "shrink": (
            'how ADMM shrinks the groups. ``"warm"`` takes one step of majorisation-minimisation '
            'from the last result, and reaches the minimiser. ``"mm"`` and ``"explicit"`` are the '
            "published algorithms, which stop short of it."
        ),
        "inner_iters": 'the steps within each shrinkage, for ``shrink="mm"``.',
    }


IMAGES = _on_grids("images", "H, W", "rows, columns", "pixel")
VOLUMES = _on_grids("volumes", "D, H, W", "planes, rows, columns", "voxel")

SHRINKAGE = {
    "lam": f"{_STRENGTH}. A map has one entry for each value.",
    "method": (
        '``"mm"`` iterates by majorisation-minimisation. ``"explicit"`` is the one-pass formula '
        "of Liu et al., which is an approximation and takes no steps."
    ),
    "boundary": (
        '``"zeros"`` beyond the data; ``"circular"`` windows; or ``"reflect"``, which first '
        "extends the data by ``4·(group_size − 1)`` mirrored values."
    ),
}

# ---- Their penalties


def of_penalty(layer: dict[str, str]) -> dict[str, str]:
    """The glossary for the penalty of a layer with this one."""
    return {
        **layer,
        "x": layer["y"],
        "nonconvexity": (
            "``a``, from 0 up to but not including 1: a number, or one for each sample. The "
            "penalty ``R`` loses its Moreau envelope, ``min_v R(v) + (a/2)·‖x − v‖²``. The value "
            "then holds a solve of its own, and has first derivatives only."
        ),
        "smoothing": (
            "``s``, in the units of ``x``: a number, or one for each sample. Each norm ``r`` "
            "becomes ``sqrt(r² + s²) − s``, which rounds its corner. It excludes a "
            "``nonconvexity``."
        ),
        "mask": (
            "the weight of each place, or whether it counts, broadcast against ``x``. A difference "
            "counts by the lesser weight of its two ends. Where the mask is zero, ``x`` is "
            "ignored, NaN included."
        ),
        "boundary": '``"free"`` stops the differences at the edge, and ``"circular"`` wraps them.',
        RETURNS: (
            "The sum over each sample: the shape of ``x`` without the axes that the penalty "
            "spans. Its gradient is zero where the penalised values are."
        ),
    }


# ---- The functions that take a layer

ON_A_LAYER = {
    "layer": "one of the layer functions, such as `functional.tv1d` or `functional.ogstv2d`.",
    "x": "a candidate for the result, shaped as ``y``.",
    "y": "the data, as the layer takes it.",
    "args": "the layer's own arguments after ``y``, starting with ``lam``.",
    "kwargs": "the layer's own keyword arguments.",
}

CHOOSING_LAM = {
    **ON_A_LAYER,
    "args": "the layer's own arguments after ``lam``, which is left out.",
    "sigma": (
        "the noise's standard deviation: a number, or one for each sample. By default it comes "
        "from `functional.estimate_noise`."
    ),
    RETURNS: "``lam`` for each sample, with as many axes as ``y``.",
}

OPERATORS = {
    "operator": (
        "any linear function ``A``, real or complex. The fidelity is then that of ``A(x)``, and "
        "``y`` may have any shape. Gradients reach the tensors that it holds."
    ),
    "adjoint": (
        "the function ``Aᵀ``, conjugated if complex. For `functional.solve`, autograd can supply "
        "it, if ``start`` gives the shape of ``x``."
    ),
}

SOLVING = {
    **OPERATORS,
    "operator_norm": (
        "``‖A‖`` or a bound on it, if that is known. It saves up to ten calls of the operator and "
        "of its adjoint. The steps diverge if it is too small."
    ),
    "start": (
        "a first guess, shaped as the result; or an earlier `Solution` of the same layer, shape "
        "and kind of problem, to go on from. ``y``, ``lam``, ``rho`` and the other tensors may "
        "have changed since. Gradients flow through it."
    ),
    RETURNS: "A `Solution`, whose ``x`` is the layer's result.",
}

BLIND = {
    "y": (
        "images ``(..., C, H, W)`` or ``(H, W)``, in any units. Below about 60² pixels, the noise "
        "is taken to be white."
    ),
}

# ---- The modules

MODULES = {
    "channels": (
        "hold one ``lam`` for each of this many channels. They come just before the spatial axes, "
        "but last in sequences ``(B, T, C)`` or ``(T, B, C)``."
    ),
    "reduction": (
        '``"mean"`` or ``"sum"`` over the samples, or ``"none"``. Within a sample, the penalty is '
        "always a sum."
    ),
}

FORWARD = {
    "y": "the data, shaped as the class describes.",
    "x": "the data, shaped as the class describes.",
    "lam": "the penalty's weight for this call, such as a map from another network.",
    "psf": "the blur for this call.",
    "mask": "the weights of the fidelity for this call.",
    "positions": "the times of the samples for this call.",
    "axis_weights": "the factor on ``lam`` for each spatial axis, for this call.",
    "rho": "the penalty parameter of ADMM for this call, if the layer can run ADMM.",
}

# ---- The adapters for deepinv, which take images and volumes

DEEPINV = {
    **IMAGES,
    "group_size": "the side of the groups, or one for each spatial axis.",
    "iters": "take exactly this many steps; with ``tol``, the most. By default, until converged.",
    "tol": "iterate until a step changes less than this, and differentiate the minimiser itself.",
    "lam_per_sigma": (
        "``lam`` over ``sigma``. By default `functional.suggest_lam` chooses it for each sample, "
        "and the gradient treats that ratio as a constant."
    ),
    "x": "images ``(B, C, H, W)`` or volumes ``(B, C, D, H, W)``.",
    "args": "ignored, as deepinv passes its own to every prior.",
    "kwargs": "ignored, as deepinv passes its own to every prior and denoiser.",
}
del DEEPINV[RETURNS]
