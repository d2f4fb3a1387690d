"""Draw docs/pictures/idea.png, and photograph reports: `python docs/tools/pictures.py DEMO WINNER TIE`.

The arguments are the report.html of the demo, and those of the tutorial's two runs. It needs Chromium.
"""

import shutil
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

from cmma.report.figures.canvas import BLUE, GREY, ORANGE

PICTURES = Path(__file__).parent.parent / "pictures"


def draw_the_idea() -> None:
    """In all three panels, clicks cause nothing."""
    rng, figure = np.random.default_rng(0), Figure(figsize=(10.5, 3.3), layout="constrained")
    users, small, large = figure.subplots(1, 3)
    keen = rng.normal(size=400)
    shared = rng.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 150)
    moved = rng.normal(0, 0.6, 150)
    panels = [
        (users, 10 + 2 * keen + rng.normal(size=400), 30 + 6 * keen + rng.normal(0, 4, 400), "Users in one test"),
        (small, moved + shared[:, 0], shared[:, 1], "150 tests, as measured"),
        (large, moved, rng.normal(0, 0.1, 150), "The same tests, without their noise"),
    ]
    for axes, x, y, title in panels:
        axes.scatter(x, y, s=9, color=GREY)
        ends = np.array([x.min(), x.max()])
        axes.plot(ends, np.polyval(np.polyfit(x, y, 1), ends), color=BLUE if axes is large else ORANGE, linewidth=2.5)
        labels = ("clicks", "revenue") if axes is users else ("effect on clicks, %", "effect on revenue, %")
        axes.set(title=title, xlabel=labels[0], ylabel=labels[1])
        axes.spines[["top", "right"]].set_visible(False)
    large.set(xlim=small.get_xlim(), ylim=small.get_ylim())
    figure.savefig(PICTURES / "idea.png", dpi=100)


def photograph(demo: str, winner: str, tie: str) -> None:
    shots = [
        ("report", demo, "verdict"),
        ("winner", winner, "verdict"),
        ("bystander", winner, "ranking"),
        ("trade-off", demo, "ranking"),
        ("forecasts", winner, "forecasts"),
        ("tie", tie, "verdict"),
    ]
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(
            viewport={"width": 1000, "height": 900}
        )
        for name, report, section in shots:
            page.goto(Path(report).resolve().as_uri())
            box = page.locator(f"#{section}").bounding_box()
            last = box if section == "verdict" else page.locator(f"#{section} figure").first.bounding_box()
            clip = {
                "x": box["x"] - 16,
                "y": box["y"] - 8,
                "width": box["width"] + 32,
                "height": last["y"] + last["height"] - box["y"] + 20,
            }
            page.screenshot(path=PICTURES / f"{name}.png", clip=clip, full_page=True)


if __name__ == "__main__":
    draw_the_idea()
    photograph(*sys.argv[1:])
