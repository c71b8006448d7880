import numpy as np
from figures.drawing import paint, panels, read


def draw(result, a, peak, r, pressure, depths, axial):
    figure, (field, surface, axis) = panels(3)
    points, cells, values = read(result)
    near = np.abs(points[cells.data]).max(axis=(1, 2)) < 2.5 * a
    upright = points[:, [1, 2, 0]] * [-1, 1, -1]
    shades = values["cell von_mises"] / peak
    paint(field, upright, cells, shades, "von Mises stress / p₀", view=(-45, 8), shown=near, edges="0.25")
    field.set_title("near the contact")
    line = np.linspace(0, 1.5, 301)
    surface.plot(r, pressure, ".", label="computed")
    surface.plot(line, np.sqrt(np.maximum(1 - line**2, 0)), "k", linewidth=0.8, label="Hertz")
    surface.set(xlim=(-0.03, 1.5), xlabel="r / a", ylabel="pressure / p₀")
    surface.legend()
    axis.plot(depths, axial, ".", depths, -1 / (1 + depths**2), "k", linewidth=0.8)
    axis.set(xlabel="depth / a", ylabel="axial stress / p₀")
    return figure
