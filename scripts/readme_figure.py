"""Draw the README's figure: `python -m scripts.readme_figure`."""

import matplotlib.pyplot as plt

import bayeshiv as bh
from bayeshiv.reporting.figures import overlay


def main() -> None:
    cases = bh.datasets.load("transfusion")
    model = bh.PoissonPlane(cases, "infection", "induction", by="age_group", observed_until=8.5, origins_until=7.5)
    fits = model.sample(seed=1), model.mle(), model.npmle(step=1 / 12)
    curves = {fit.label: (fit, fit.curve("cdf")) for fit in fits}
    figure, axes = plt.subplots(1, 2, figsize=(8.4, 3.0), layout="constrained")
    for ax, group in zip(axes, ("children", "adults"), strict=True):
        overlay(ax, curves, (group,), by_estimator=True)
        ax.set(xlabel="Years since transfusion", ylabel="Share with AIDS")
    axes[1].get_legend().remove()
    figure.savefig("docs/figures/transfusion.png", dpi=100)


if __name__ == "__main__":
    main()
