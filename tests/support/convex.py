"""The models written again for CVXPY, from their formulas and with none of tvrecon's code."""

import math
import warnings
from functools import reduce

import cvxpy as cp
import numpy as np
from scipy import sparse

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[12], [2], [6]])


def differences(shape, spacing=None):
    """A sparse matrix for each axis: forward differences, zero at the last index."""
    matrices = []
    for axis, step in enumerate(spacing or [1] * len(shape)):
        line = sparse.lil_matrix(sparse.eye(shape[axis], k=1) - sparse.eye(shape[axis]))
        line[-1] = 0
        factors = [line / step if k == axis else sparse.eye(n) for k, n in enumerate(shape)]
        matrices.append(sparse.csr_matrix(reduce(sparse.kron, factors)))
    return matrices


def _sizes(parts):
    return cp.norm(cp.vstack(parts), axis=0)


def penalty(x, shape, weight, channels="joint", isotropic=True, spacing=None, huber_delta=None):
    """TV or its Huber form, of x with shape (channels, pixels)."""
    x = OPPONENT @ x if channels == "rgb" else x
    parts = [[d @ x[c] for d in differences(shape, spacing)] for c in range(x.shape[0])]
    groups = parts if isotropic else [[part] for channel in parts for part in channel]
    if channels != "separate":
        groups = [sum(parts, [])] if isotropic else list(zip(*parts))  # noqa: RUF017
    total = 0
    for group in groups:
        size = _sizes(list(group))
        size = size if huber_delta is None else cp.huber(size, huber_delta) / (2 * huber_delta)
        total += cp.sum(cp.multiply(np.ravel(weight), size))
    return total


def tgv(x, shape, weight):
    """Second-order TGV of one channel, with twice the weight on the second order."""
    operators = differences(shape)
    slope = cp.Variable((len(shape), math.prod(shape)))
    first = [d @ x[0] - cp.multiply(d.getnnz(1) > 0, slope[k]) for k, d in enumerate(operators)]
    axes = range(len(shape))
    second = [(operators[i] @ slope[j] + operators[j] @ slope[i]) / 2 for i in axes for j in axes]
    return weight * (cp.sum(_sizes(first)) + 2 * cp.sum(_sizes(second)))


def misfit(predicted, measured, noise="gaussian"):
    if noise == "poisson":
        return cp.sum(cp.kl_div(measured, predicted))
    difference = predicted - measured
    return cp.norm1(difference) if noise == "impulse" else cp.sum_squares(difference) / 2


def within(x, bounds):
    low, high = bounds or (None, None)
    return ([] if low is None else [x >= low]) + ([] if high is None else [x <= high])


def minimum(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings(action="ignore"):  # It may stop a little short of 1e-11.
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    assert problem.status.startswith("optimal")
    return problem.solution.opt_val  # problem.value is infinite a rounding outside a domain.


def denoised(image, weight, bounds=None, **model):
    """The exact minimiser for (channels, *space)."""
    x = cp.Variable((len(image), image[0].size))
    data = misfit(x, image.reshape(x.shape))
    minimum(data + penalty(x, image.shape[1:], weight, **model), within(x, bounds))
    return x.value.reshape(image.shape)
