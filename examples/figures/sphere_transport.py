import numpy as np
from figures.drawing import paint, panels, read


def draw(result, run, pulse):
    figure, (field, curve) = panels(2)
    points, cells, values = read(result)
    paint(field, points[:, [1, 2, 0]], cells, values["cell c"], "concentration after a quarter turn", view=(-60, 15))
    times = np.linspace(0, run.times[-1], 60)
    curve.plot(
        times, [pulse(np.array([np.cos(t), np.sin(t), 0]), t) for t in times], "k", linewidth=0.8, label="series"
    )
    curve.plot(run.times, run["peak"], ".", label="peak")
    curve.plot(run.times, run["total"] / run["total"][0], label="total / first total")
    curve.set(xlabel="time", ylim=(0, 1.1))
    curve.legend()
    return figure
