"""The half plate [0, 1] x [-1, 1] around a hole at the origin."""

import numpy as np

import distfem as df


def half_plate(radius, n):
    """Quadratic cells that grow with their distance from the hole: 4n around, and 3n outwards."""

    def wrap(x):
        angle = np.pi * (x[:, 1] - 0.5)
        direction = np.column_stack([np.cos(angle), np.sin(angle)])
        to_edge = 1 / np.abs(direction).max(axis=1)
        return direction * (radius * (to_edge / radius) ** (x[:, 0] * (1 + x[:, 0]) / 2))[:, None]

    return df.box((3 * n, 4 * n), "quad9").mapped(wrap)
