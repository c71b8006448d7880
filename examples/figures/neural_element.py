import numpy as np
from figures.drawing import paint, panels, read


def draw(result, tangent, dense, free, wall):
    figure, (field, pattern, row) = panels(3)
    points, cells, values = read(result)
    moved = points + 3 * values["u"]
    paint(field, moved, cells, values["cell u"][:, 0], "u_x", view=(-20, 15), colors="coolwarm", edges="0.3")
    order = np.concatenate([np.setdiff1d(free, wall), wall])
    pattern.spy(tangent[np.ix_(order, order)], markersize=0.4, marker="s", markeredgewidth=0.3)
    pattern.set(xticks=[], yticks=[], title="the tangent, wall last")
    row.plot(dense[wall[0], wall[1:]], "k", linewidth=0.8, label="dense Hessian")
    row.plot(tangent[wall[0], wall[1:]], ".", label="sparse tangent")
    row.set(xlabel="DoF on the wall", title="a row of the wall's block")
    row.legend()
    return figure
