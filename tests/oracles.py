"""The problems written out as sparse matrices, and solved by CVXPY."""

import itertools

import cvxpy as cp
import numpy as np
import scipy.ndimage
import scipy.signal
import scipy.sparse as sparse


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


def group_norm(members, shape, weights, circular):
    taps = list(tap_matrices(shape, weights, circular))
    rows = [tap @ member for tap, member in itertools.product(taps, members)]
    return cp.sum(cp.norm(cp.vstack(rows), 2, axis=0))


def solve(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13, tol_feas=1e-13, max_iter=400)
    return problem.value


def gstv1d(y, lam, weights):
    x = cp.Variable(len(y))
    penalty = group_norm([cp.multiply(lam, cp.diff(x))], (len(y) - 1,), weights, False)
    cost = solve(cp.sum_squares(x - y) / 2 + penalty)
    return x.value, cost


def shrink(y, lam, weights, circular=False):
    """``y`` has a first axis of coupled channels."""
    x = cp.Variable((len(y), y[0].size))
    scaled = cp.multiply(np.broadcast_to(lam, y.shape).reshape(x.shape), x)
    penalty = group_norm([scaled[c] for c in range(len(y))], y.shape[1:], weights, circular)
    cost = solve(cp.sum_squares(x - y.reshape(x.shape)) / 2 + penalty)
    return x.value.reshape(y.shape), cost


def restore(
    y, lam, weights, isotropic, psf=None, mask=None, fidelity="l2", bounds=None, boundary="free"
):
    """``y`` has a first axis of coupled channels. Complex ones are split in two."""
    if np.iscomplexobj(y):
        parts, pairs = np.concatenate([y.real, y.imag]), len(y)
    else:
        parts, pairs = y, 0
    circular, seen = boundary == "circular", y.shape[1:]
    margins = [(0, 0)] * len(seen)
    if psf is not None and not circular:
        margins = [(k - 1 - k // 2, k // 2) for k in psf.shape[1:]]
    shape = tuple(n + sum(margin) for n, margin in zip(seen, margins, strict=True))
    lam = np.pad(np.broadcast_to(lam, parts.shape), [(0, 0), *margins], "edge")
    x = cp.Variable((len(parts), int(np.prod(shape))))

    def blur(channel):
        if psf is None:
            return sparse.eye(x.shape[1])
        kernel, impulses = psf[channel % len(psf)], np.eye(x.shape[1]).reshape(-1, *shape)
        if circular:
            return np.stack(
                [scipy.ndimage.convolve(i, kernel, mode="grid-wrap").ravel() for i in impulses], 1
            )
        return np.stack(
            [scipy.signal.convolve(i, kernel, "valid", "direct").ravel() for i in impulses], 1
        )

    residuals = [blur(c) @ x[c] - np.nan_to_num(parts[c]).ravel() for c in range(len(parts))]
    if fidelity == "l2":
        terms = [cp.square(r) / 2 for r in residuals]
    elif pairs:
        terms = [cp.norm(cp.vstack(residuals[c::pairs]), 2, axis=0) for c in range(pairs)]
    else:
        terms = [cp.abs(r) for r in residuals]
    objective = sum((np.ones(seen) if mask is None else mask).ravel() @ term for term in terms)

    by_axis = [
        [
            cp.multiply(lam[c].ravel(), difference_matrix(shape, axis, circular) @ x[c])
            for c in range(len(parts))
        ]
        for axis in range(len(shape))
    ]
    for members in [[m for axis in by_axis for m in axis]] if isotropic else by_axis:
        objective += group_norm(members, shape, weights, circular)
    cost = solve(objective, [] if bounds is None else [x >= bounds[0], x <= bounds[1]])
    crop = (slice(None), *(slice(m[0], m[0] + n) for m, n in zip(margins, seen, strict=True)))
    x = x.value.reshape(-1, *shape)[crop]
    return (x[:pairs] + 1j * x[pairs:] if pairs else x), cost
