import meshio
import numpy as np
from figures.drawing import paint, panels, read


def draw(result, compliances, volume):
    figure, (field, curve) = panels(2)
    points, half, values = read(result)
    whole = meshio.CellBlock(half.type, np.concatenate([half.data, half.data + len(points)]))
    points, density = np.concatenate([points, points * [1, 1, -1]]), np.tile(values["density"], 2)
    paint(field, points, whole, density, "density, above 0.4", view=(-30, 22), shown=density > 0.4, colors="YlOrBr")
    curve.semilogy(compliances, ".-", label="design")
    curve.axhline(1 / volume, color="k", linestyle="--", linewidth=0.8, label=f"solid, at {volume} of the thickness")
    curve.axhline(1, color="k", linewidth=0.8, label="solid")
    curve.set(xlabel="iteration", ylabel="compliance over the solid beam's")
    curve.legend()
    return figure
