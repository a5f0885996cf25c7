"""The problems written out as sparse matrices, and solved by CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.sparse as sparse
import scipy.special

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [-1, 2, -1]]) / np.sqrt([[3], [2], [6]])


def difference_matrix(shape, axis, circular):
    """Square: with a free boundary, the last difference is zero."""
    n = shape[axis]
    matrix = np.roll(np.eye(n), 1, axis=1) - np.eye(n)
    if not circular:
        matrix[-1] = 0
    before, after = (sparse.eye(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
    return sparse.kron(sparse.kron(before, matrix), after).tocsr()


def tap_matrices(shape, weights, circular):
    """For each tap, the matrix that picks its weighted sample for every window."""
    for tap in np.ndindex(weights.shape):
        matrix = sparse.eye(1)
        for n, k, offset in zip(shape, weights.shape, tap, strict=True):
            pick = (
                np.roll(np.eye(n), offset, axis=1)
                if circular
                else np.eye(n + k - 1, n, offset - k + 1)
            )
            matrix = sparse.kron(matrix, pick)
        yield weights[tap] * matrix.tocsr()


def group_norm(coupled, shape, weights, circular):
    taps = list(tap_matrices(shape, weights, circular))
    rows = [tap @ component for tap, component in itertools.product(taps, coupled)]
    return cp.sum(cp.norm(cp.vstack(rows), 2, axis=0))


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    tolerances = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-13)
    # Shorter steps keep to the central path, which takes it closer to the minimiser at a tie.
    problem.solve(cp.CLARABEL, max_iter=400, max_step_fraction=0.8, **tolerances)
    return problem.value


def weighted_error(x, y, mask):
    weights = np.ones(len(y)) if mask is None else mask
    return weights @ cp.square(x - np.nan_to_num(y)) / 2


def through(matrix, data):
    """A ``misfit`` to take the place of any fidelity below. Imaginary parts follow real ones."""
    if np.iscomplexobj(matrix):
        matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        data = np.concatenate([data.real, data.imag])
    return lambda x: cp.sum_squares(matrix @ cp.vec(x, "C") - data) / 2


def misfit_of(fidelity, matrix, y, mask=1.0, background=0.0):
    """A ``misfit`` with any fidelity. A number stands for the loss of that quantile."""

    def misfit(x):
        z = matrix @ cp.vec(x, "C") + background
        if fidelity == "poisson":
            losses = z + cp.rel_entr(y, z)
        elif fidelity in ("l1", "l2"):
            losses = cp.abs(z - y) if fidelity == "l1" else cp.square(z - y) / 2
        else:
            losses = cp.maximum(fidelity * (y - z), (fidelity - 1) * (y - z))
        return np.broadcast_to(mask, y.shape) @ losses

    return misfit


def signals(y, lam, weights, order, positions=None, misfit=None):
    """Coupled channels ``(C, n)``, with differences of this order. Returns ``x`` and the cost."""
    x, n = cp.Variable(y.shape), y.shape[1]
    matrix = np.diff(np.eye(n), axis=0)
    if order == 2:
        matrix = np.diff(matrix / (1 if positions is None else np.diff(positions)[:, None]), axis=0)
    penalty = group_norm([lam * matrix @ x[c] for c in range(len(y))], (n - order,), weights, False)
    cost = solve((misfit(x) if misfit else cp.sum_squares(x - y) / 2) + penalty)
    return x.value, cost


def gstv1d(y, lam, weights, mask=None, misfit=None):
    x = cp.Variable(len(y))
    penalty = group_norm([cp.multiply(lam, cp.diff(x))], (len(y) - 1,), weights, False)
    cost = solve((misfit(x) if misfit else weighted_error(x, y, mask)) + penalty)
    return x.value, cost


def trend1d(y, lam, mask=None, misfit=None):
    x = cp.Variable(len(y))
    penalty = cp.norm1(cp.multiply(lam, cp.diff(x, 2)))
    cost = solve((misfit(x) if misfit else weighted_error(x, y, mask)) + penalty)
    return x.value, cost


def complex_signal(y, lam, weights, order, mask=None, misfit=None):
    """Any of the two above, with the modulus of each difference."""
    x = cp.Variable((2, len(y)))
    parts = [cp.multiply(lam, cp.diff(x[part], order)) for part in range(2)]
    error = weighted_error(x[0], y.real, mask) + weighted_error(x[1], y.imag, mask)
    penalty = group_norm(parts, (len(y) - order,), weights, False)
    cost = solve((misfit(x) if misfit else error) + penalty)
    return x.value[0] + 1j * x.value[1], cost


def shrink(y, lam, weights, circular=False, misfit=None):
    """``y`` has a first axis of coupled channels."""
    x = cp.Variable((len(y), y[0].size))
    scaled = cp.multiply(np.broadcast_to(lam, y.shape).reshape(x.shape), x)
    penalty = group_norm([scaled[c] for c in range(len(y))], y.shape[1:], weights, circular)
    cost = solve((misfit(x) if misfit else cp.sum_squares(x - y.reshape(x.shape)) / 2) + penalty)
    return x.value.reshape(y.shape), cost


def generalised(images, shape, lam, ratio):
    """TGV on a staggered grid. Each term is laid on the pixels, with zeros where it has none."""

    def laid(term, top=0, left=0):
        rows, columns = term.shape
        placed = np.eye(shape[0], rows, -top) @ term @ np.eye(columns, shape[1], left)
        return cp.vec(placed, "C")

    edges, bends = [], []
    for image in images:
        image = cp.reshape(image, shape, "C")
        down = cp.Variable((shape[0] - 1, shape[1]))
        across = cp.Variable((shape[0], shape[1] - 1))
        edges += [laid(cp.diff(image, axis=0) - down), laid(cp.diff(image, axis=1) - across)]
        mixed = laid(cp.diff(down, axis=1) + cp.diff(across, axis=0)) / 2
        bends += [laid(cp.diff(down, axis=0), top=1), laid(cp.diff(across, axis=1), left=1)]
        bends += [mixed, mixed]
    return lam @ (cp.norm(cp.vstack(edges), axis=0) + ratio * cp.norm(cp.vstack(bends), axis=0))


def restore(
    y,
    lam,
    weights,
    isotropic,
    psf=None,
    mask=None,
    fidelity="l2",
    bounds=None,
    boundary="free",
    axis_weights=None,
    opponent=False,
    couple_channels=True,
    ratio=None,
    misfit=None,
):
    """``y`` has a first axis of channels. Complex ones are split in two. A ``ratio`` is TGV's."""
    if np.iscomplexobj(y):
        parts, pairs = np.concatenate([y.real, y.imag]), len(y)
    else:
        parts, pairs = y, 0
    circular, seen = boundary == "circular", y.shape[1:]
    margins = [(0, 0)] * len(seen)
    if psf is not None and not circular:
        margins = [(k - 1 - k // 2, k // 2) for k in psf.shape[1:]]
    shape = tuple(n + sum(margin) for n, margin in zip(seen, margins, strict=True))

    def on_latent_grid(field):
        field = np.broadcast_to(field, y.shape)
        field = np.concatenate([field, field]) if pairs else field
        return np.pad(field, [(0, 0), *margins], "edge").reshape(len(parts), -1)

    x = cp.Variable((len(parts), int(np.prod(shape))))

    def blur(channel):
        if psf is None:
            return sparse.eye(x.shape[1])
        kernel, impulses = psf[channel % len(psf)], np.eye(x.shape[1]).reshape(-1, *shape)
        if circular:
            return blur_matrix(kernel, shape)
        return np.stack(
            [scipy.signal.convolve(i, kernel, "valid", "direct").ravel() for i in impulses], 1
        )

    mask = np.broadcast_to(1.0 if mask is None else mask, y.shape).reshape(len(y), -1)
    data = np.nan_to_num(parts).reshape(len(parts), -1)
    predictions = [blur(c) @ x[c] for c in range(len(parts))]
    residuals = [z - values for z, values in zip(predictions, data, strict=True)]
    constraints = [] if bounds is None else [x >= bounds[0], x <= bounds[1]]
    if fidelity == "l2":
        terms = [cp.square(r) / 2 for r in residuals]
    elif fidelity == "poisson":
        # The relative entropy is y·log(y/z), and is zero for a count of zero if z ≥ 0.
        terms = [
            z + cp.rel_entr(counts, z) - scipy.special.xlogy(counts, counts)
            for z, counts in zip(predictions, data, strict=True)
        ]
    elif fidelity == "huber":
        terms = [cp.huber(r, 0.5) / 2 for r in residuals]
    elif pairs:
        terms = [cp.norm(cp.vstack(residuals[c::pairs]), 2, axis=0) for c in range(pairs)]
    else:
        terms = [cp.abs(r) for r in residuals]
    objective = misfit(x) if misfit else sum(mask[c % len(y)] @ t for c, t in enumerate(terms))

    penalised = np.kron(np.eye(len(parts) // 3), OPPONENT) @ x if opponent else x
    strengths = [on_latent_grid(lam * factor) for factor in axis_weights or [1] * len(shape)]
    channels = range(len(parts))
    sets = [channels] if couple_channels else [channels[c :: len(y)] for c in range(len(y))]
    for coupled in sets:
        if ratio is not None:
            images = [penalised[c] for c in coupled]
            objective += generalised(images, shape, strengths[0][coupled[0]], ratio)
            continue
        by_axis = [
            [
                cp.multiply(strength[c], difference_matrix(shape, axis, circular) @ penalised[c])
                for c in coupled
            ]
            for axis, strength in enumerate(strengths)
        ]
        for group in [[m for axis in by_axis for m in axis]] if isotropic else by_axis:
            objective += group_norm(group, shape, weights, circular)
    cost = solve(objective, constraints)
    crop = (slice(None), *(slice(m[0], m[0] + n) for m, n in zip(margins, seen, strict=True)))
    x = x.value.reshape(-1, *shape)[crop]
    return (x[:pairs] + 1j * x[pairs:] if pairs else x), cost


def blur_matrix(kernel, shape):
    """Of a circular convolution."""
    impulses = np.eye(int(np.prod(shape))).reshape(-1, *shape)
    return np.stack(
        [scipy.ndimage.convolve(i, kernel, mode="grid-wrap").ravel() for i in impulses], 1
    )
