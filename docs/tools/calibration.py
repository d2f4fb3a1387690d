"""Draw docs/pictures/calibration.png from the table of calibration in docs/simulation.md."""

import re
from pathlib import Path

from matplotlib.figure import Figure

DOCS = Path(__file__).parent.parent

if __name__ == "__main__":
    table = (DOCS / "simulation.md").read_text(encoding="utf-8").split("## Calibration")[1].split("\n## ")[0]
    rows = re.findall(r"\| ([\d,]+) \| ([\d.]+)% \| ([\d.]+)% \|", table)
    figure = Figure(figsize=(5, 4.2), dpi=130, layout="constrained")
    axes = figure.subplots()
    axes.plot([0, 100], [0, 100], color="grey", linestyle=":", label="perfect calibration")
    axes.plot(
        *zip(*((float(x), float(y)) for _, x, y in rows), strict=True), "o-", label="cmma, with each bin's candidates"
    )
    for place, (count, x, y) in enumerate(rows):
        axes.annotate(
            count, (float(x), float(y)), xytext=(7, -9) if place else (-12, -14), textcoords="offset points", fontsize=8
        )
    axes.set(
        xlabel="probability of being a direct cause (%)", ylabel="share that are (%)", xlim=(-4, 114), ylim=(-8, 104)
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False, loc="upper left")
    figure.savefig(DOCS / "pictures" / "calibration.png")
