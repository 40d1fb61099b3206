"""The results as a Markdown table and a plot."""

from pathlib import Path

from matplotlib.figure import Figure

from .common import Result

TITLE = "# Results of `make bench`\n"
HEADER = "| Work | Measured | Result | Target |\n|---|---|---|---|"


def row(result: Result) -> str:
    digits = 0 if result.unit == "MB" else 2
    value = "" if result.value is None else f"{result.value:.{digits}f} {result.unit}"
    target = "" if result.target is None else f"{result.target:g} {result.unit}"
    missed = result.value is not None and result.target is not None and result.value > result.target
    return f"| {result.work} | {result.measured} | {value} | {target}{', missed' * missed} |"


def plot(results: list[Result], file: Path) -> None:
    """Each result as a share of its target."""
    bars = [(r, r.value / r.target) for r in reversed(results) if r.value is not None and r.target is not None]
    figure = Figure(figsize=(9, 1 + 0.2 * len(bars)), layout="constrained")
    axes = figure.subplots()
    colours = ["#b5442e" if share > 1 else "#3b7ea1" for _, share in bars]
    drawn = axes.barh([result.work.replace("`", "") for result, _ in bars], [share for _, share in bars], color=colours)
    axes.bar_label(
        drawn, [f"{r.value:.{0 if r.unit == 'MB' else 2}f} {r.unit}" for r, _ in bars], padding=3, fontsize=7
    )
    axes.axvline(1, color="black", linewidth=1)
    axes.set_xlabel("result ÷ target (left of the line meets it)")
    axes.tick_params(axis="y", labelsize=7)
    axes.margins(x=0.12, y=0.01)
    figure.savefig(file, dpi=110)
