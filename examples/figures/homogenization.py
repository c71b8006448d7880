import numpy as np
from figures.drawing import paint, panels, read


def draw(result, eliminated, multiplied, published):
    figure, (field, curve) = panels(2)
    points, cells, values = read(result)
    paint(field, points + 200 * values["u"], cells, values["stress"][:, 2], "shear stress at a mean shear of 0.001")
    degrees = np.linspace(0, 180, 25)
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    strains = np.stack([cos**2, sin**2, 2 * sin * cos])
    reference, first, second = (np.sum(strains * (C @ strains), axis=0) for C in (published, eliminated, multiplied))
    curve.fill_between(degrees, 0.995 * reference, 1.005 * reference, color="0.92", label="± 0.5 %")
    curve.plot(degrees, reference, "k", linewidth=0.8, label="published")
    curve.plot(degrees, first, "o", fillstyle="none", label="elimination")
    curve.plot(degrees, second, "+", label="multipliers")
    curve.set(xlabel="direction of the strain (degrees)", ylabel="stiffness")
    curve.legend(loc="lower center", ncols=2)
    return figure
