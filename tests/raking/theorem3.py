"""Theorem 3 of the paper, transcribed literally: a dense table per step and per parameter."""

import numpy as np


def iterate(fw, f1, f2, d_fw, d_f1, d_f2, steps):
    """The T-th iterate and its derivative, summed over the three blocks of gamma."""
    f1, f2, d_f1, d_f2 = f1[:, None], f2[None, :], d_f1[:, None], d_f2[None, :]

    def pi1(table):
        return table.sum(axis=1, keepdims=True)

    def pi2(table):
        return table.sum(axis=0, keepdims=True)

    f, d1, d2, dw = fw, np.zeros_like(fw), np.zeros_like(fw), d_fw
    for _ in range(steps):
        a, b, c = f1, f, pi1(f)
        m, m1, m2, m3 = a * b / c, b / c, a / c, -a * b / c**2
        inner1 = m1 * d_f1 + m2 * d1 + m3 * pi1(d1)
        inner2 = m2 * d2 + m3 * pi1(d2)
        innerw = m2 * dw + m3 * pi1(dw)
        d1 = f2 * inner1 / pi2(m) - f2 * m / pi2(m) ** 2 * pi2(inner1)
        d2 = m * d_f2 / pi2(m) + f2 * inner2 / pi2(m) - f2 * m / pi2(m) ** 2 * pi2(inner2)
        dw = f2 * innerw / pi2(m) - f2 * m / pi2(m) ** 2 * pi2(innerw)
        f = f2 * m / pi2(m)
    return f, d1 + d2 + dw


def gradients(inputs, cotangent, steps):
    """The transpose, one coordinate at a time."""
    results = [np.zeros_like(value) for value in inputs]
    for which, result in enumerate(results):
        for index in np.ndindex(result.shape):
            tangents = [np.zeros_like(value) for value in inputs]
            tangents[which][index] = 1
            result[index] = (iterate(*inputs, *tangents, steps)[1] * cotangent).sum()
    return results
