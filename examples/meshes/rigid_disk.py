"""The half plate [0, 1] x [-1, 1] with a hole at the origin, and with the disk's rim among its edges."""

import numpy as np
from meshes.planar import arc, line, triangulate

import distfem as df


def slit_plate(hole_radius, disk_center, disk_radius, spacing):
    def inside(x):
        return (np.abs(x).max(axis=1) < 1) & (np.linalg.norm(x, axis=1) > hole_radius)

    edge = line([0, -hole_radius], [0, -1], [1, -1], [1, 1], [0, 1], [0, hole_radius], spacing=spacing)
    circles = [arc([0, 0], hole_radius, -90, 90, spacing), arc(disk_center, disk_radius, 0, 360, spacing)]
    points, triangles = triangulate([edge, *circles], inside, spacing)
    return df.Mesh(points, {"tri3": triangles})
