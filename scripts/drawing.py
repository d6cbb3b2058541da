"""Draws docs/images/two-ways.png, for the glossary."""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.patches import Rectangle

BLUE, RED = "tab:blue", "tab:red"


def panel(ax, title, ends, names):
    ax.vlines(range(13), 0, 5, color="0.85", linewidth=0.6, zorder=0)
    ax.hlines(range(6), 0, 12, color="0.85", linewidth=0.6, zorder=0)
    for (left, right), name, colour, x in zip(ends, names, (BLUE, RED), (2.5, 9.5), strict=True):
        ax.add_patch(Rectangle((left, 0), right - left, 5, color=colour, alpha=0.2))
        ax.text(x, 2.5, name, color=colour, ha="center", va="center", fontsize=12)
    ax.set(title=title, xlim=(-0.3, 12.3), ylim=(-1.9, 6.3), aspect="equal")
    ax.axis("off")


def label(ax, text, at, where, colour="black"):
    arrow = {"arrowstyle": "-", "color": colour}
    ax.annotate(text, at, where, ha="center", va="center", color=colour, arrowprops=arrow)


if __name__ == "__main__":
    figure, (schwarz, ports) = plt.subplots(1, 2, figsize=(10, 3.7), layout="constrained")
    panel(
        schwarz, "Overlapping parts (the paper)", [(0, 7), (5, 12)], ["subdomain 1", "subdomain 2"]
    )
    for x, colour, text, beside in (
        (7, BLUE, "interface of 1", 9.5),
        (5, RED, "interface of 2", 2.5),
    ):
        schwarz.plot([x] * 6, range(6), "o-", color=colour)
        label(schwarz, text, (x, 0), (beside, -1.2), colour)
    schwarz.plot([7, 7.8, 7], [3, 4, 5], color=BLUE, linestyle="--")
    label(schwarz, "overlap", (6, 4.5), (5, 5.8))
    label(schwarz, "a unit trace", (7.8, 4), (10, 5.8), BLUE)

    panel(ports, "Substructuring of one mesh", [(0, 6), (6, 12)], ["region 1", "region 2"])
    y = np.linspace(0, 5, 100)
    ports.plot([6] * 6, range(6), "ko-")
    for waves in (1, 2):
        ports.plot(6 + 0.8 * np.cos(waves * np.pi * y / 5), y, "k--", linewidth=1)
    label(ports, "port: the nodes that both share", (6, 0), (6, -1.2))
    label(ports, "two port modes", (6.8, 4.9), (9.5, 5.8))
    figure.savefig("docs/images/two-ways.png", dpi=90)
