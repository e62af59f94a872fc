"""Draws the results. Where the paper has two scales on one plot, each gets a plot of its own."""

from collections.abc import Iterator, Sequence
from math import ceil
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from veilmq.geo.simulation.figures import Row

LABELS = {
    "RN": "RN: notices received",
    "SP": "SP: share relevant on arrival",
    "delivered_SP": "Share relevant on delivery",
    "SR": "SR: recall",
    "ND": "ND: delay after entry (s)",
    "PP": "PP: distance from the truth (m)",
    "normalised_PP": "Normalised PP",
    "normalised_entropy": "Entropy / log2(b + 1)",
    "attacker_error": "Attacker error (m)",
    "broker_messages": "Messages through the broker",
    "reward": "Mean reward",
    "share": "Share of epochs, once cooled",
}
SHARES = "SP", "delivered_SP", "SR", "normalised_PP", "normalised_entropy"
_DUMMIES, _CLIENTS, _DIGITS = "Dummies, b", "Clients, M", "Decimals kept, d"
_HIDING = "normalised_entropy", "PP", "attacker_error"


class Plot(NamedTuple):
    title: str
    panel: str
    metric: str
    x_label: str = ""
    log: str = ""
    """The axes that are logarithmic."""


LAYOUTS = {
    "5": [
        Plot("5(a)", "5", "RN", _CLIENTS, "xy"),
        Plot("5(a)", "5", "SP", _CLIENTS, "x"),
        Plot("5(b): messages, in place of CPU", "5", "broker_messages", _CLIENTS, "xy"),
    ],
    "6": [
        *(Plot("6(a)", "6a", metric, "Radius, R (m)") for metric in ("RN", "SP")),
        Plot("6(b)", "6b", "RN", "Sources, N", "xy"),
        Plot("6(b)", "6b", "SP", "Sources, N", "x"),
    ],
    "7": [
        Plot("7(a)", "7", "SP", _DIGITS),
        Plot("7(a): the same for each R", "7", "PP", _DIGITS, "y"),
        Plot("7(b)", "7", "SR", _DIGITS),
    ],
    "8": [Plot("8(a)", "8", "SP", _DUMMIES), *(Plot("8(b)", "8", one, _DUMMIES) for one in ("SR", "ND"))],
    "9": [
        *(Plot("9(a): d = 1", "9a", metric, _DUMMIES) for metric in _HIDING),
        *(Plot("9(b): d = 2", "9b", metric, _DUMMIES) for metric in _HIDING),
    ],
    "10": [
        Plot("10(a)", "10a", "reward", "Time (s)"),
        *(Plot("10(b)", "10b", metric, "Weight of privacy, gamma") for metric in ("normalised_PP", "SP")),
    ],
    "11": [
        Plot("11(a): gamma = 1", "11a", "share", _DUMMIES),
        Plot("11(b): gamma = 0", "11b", "share", _DUMMIES),
    ],
    "compare": [
        Plot("", "compare", one) for one in ("RN", "delivered_SP", "SR", "ND", "PP", "attacker_error")
    ],
}


def draw(rows: Sequence[Row], folder: Path) -> Iterator[Path]:
    """Returns each file as it is written."""
    panels = {row.panel for row in rows}
    for name, plots in LAYOUTS.items():
        if not any(plot.panel in panels for plot in plots):
            continue
        lines = ceil(len(plots) / 3)
        columns = len(plots) // lines
        figure = Figure((4.6 * columns, 3.6 * lines), layout="constrained")
        for number, plot in enumerate(plots, 1):
            axes = figure.add_subplot(lines, columns, number, title=plot.title, xlabel=plot.x_label)
            if own := [row for row in rows if (row.panel, row.metric) == (plot.panel, plot.metric)]:
                {"11": _heatmap, "compare": _bars}.get(name, _lines)(axes, plot, own)
        path = folder / f"figure-{name}.png"
        figure.savefig(path, dpi=110)
        yield path


def _lines(axes: Axes, plot: Plot, rows: Sequence[Row]) -> None:
    names, places = dict.fromkeys(row.series for row in rows), sorted({float(row.x) for row in rows})
    is_sparse = len(places) <= 10
    for name, marker in zip(names, "os^", strict=False):
        points = sorted((float(row.x), row.mean, row.sd or 0) for row in rows if row.series == name)
        x, y, sd = zip(*points, strict=True)
        axes.errorbar(
            x, y, sd if is_sparse else None, marker=marker if is_sparse else "", capsize=3, label=name
        )
    if "x" in plot.log:
        axes.set_xscale("log")
        axes.minorticks_off()
    if is_sparse:
        axes.set_xticks(places, [f"{place:g}" for place in places])
    if "y" in plot.log:
        axes.set_yscale("log")
    else:
        axes.set_ylim(0, 1.05 if plot.metric in SHARES else None)
    axes.set_ylabel(LABELS[plot.metric])
    axes.grid(alpha=0.3)
    if len(names) > 1:
        axes.legend()


def _heatmap(axes: Axes, plot: Plot, rows: Sequence[Row]) -> None:
    names = list(dict.fromkeys(row.series for row in rows))
    places = list(dict.fromkeys(row.x for row in rows))
    shares = {(row.series, row.x): row.mean for row in rows}
    most = max(shares.values())
    image = axes.imshow([[shares[name, x] for x in places] for name in names], cmap="Blues", vmin=0)
    for (name, x), share in shares.items():
        colour = "white" if share > 0.6 * most else "black"
        axes.text(places.index(x), names.index(name), f"{share:.2f}", ha="center", va="center", color=colour)
    axes.set_xticks(range(len(places)), [str(x) for x in places])
    axes.set_yticks(range(len(names)), names)
    axes.figure.colorbar(image, ax=axes, label=LABELS[plot.metric], shrink=0.7)


def _bars(axes: Axes, plot: Plot, rows: Sequence[Row]) -> None:
    bars = axes.barh(
        [str(row.x) for row in rows], [row.mean for row in rows], xerr=[row.sd or 0 for row in rows]
    )
    axes.bar_label(bars, fmt="{:.2f}" if plot.metric in SHARES else "{:,.0f}", padding=3)
    axes.margins(x=0.3)
    axes.locator_params(axis="x", nbins=4)
    axes.invert_yaxis()
    axes.set_xlabel(LABELS[plot.metric])
