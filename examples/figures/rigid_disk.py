import numpy as np
from figures.drawing import paint, panels, read
from matplotlib.patches import Circle
from scipy.interpolate import CubicSpline


def draw(result, run, center, radius):
    figure, (field, force, rotation) = panels(3)
    points, cells, values = read(result)
    paint(field, points + values["u"], cells, np.sqrt(values["energy_density"].clip(0)), "root of the energy density")
    field.add_patch(Circle(center, radius, color="0.8"))
    pulls = np.linspace(0, run.times[-1])
    force.plot(pulls, CubicSpline(run.times, run["energy"])(pulls, 1), "k", linewidth=0.8, label="d(energy)/d(u_x)")
    force.plot(run.times, run["force"], "o", label="reaction")
    force.set(xlabel="the disk's u_x", ylabel="force")
    force.legend()
    rotation.plot(run.times, np.degrees(run["rotation"]), "o-")
    rotation.set(xlabel="the disk's u_x", ylabel="rotation (degrees)")
    return figure
