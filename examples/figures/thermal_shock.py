from matplotlib.figure import Figure


def draw(x, y, damage, temperature, exact):
    figure = Figure(figsize=(10.5, 2.8), layout="constrained")
    field, curve = figure.subplots(1, 2, width_ratios=(3.2, 1))
    picture = field.pcolormesh(x, y, damage, shading="gouraud", cmap="magma_r", vmin=0, vmax=1)
    figure.colorbar(picture, location="bottom", label="damage d", shrink=0.4)
    field.set(aspect="equal", xlabel="x (mm)", ylabel="y (mm)", title="quenched from below")
    curve.plot(y, temperature, ".", label="computed")
    curve.plot(y, exact, "k", linewidth=0.8, label="series")
    curve.set(xlabel="y (mm)", ylabel="T (K)", title=f"x = {x[-1]:g} mm, after 3 ms")
    curve.legend()
    return figure
