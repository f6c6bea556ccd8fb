"""One self-contained HTML page for an evaluation, of one method or of several."""

import io
import warnings
from collections.abc import Sequence
from dataclasses import replace
from html import escape
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import ndtr, ndtri
from sklearn.metrics import roc_curve

from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.manifest import person_of
from heartauthd.lab.evaluation.metrics import Evaluation, undecided_lowest
from heartauthd.lab.evaluation.tables import Table, captions, tables
from heartauthd.lab.evaluation.trials import Attempts
from heartauthd.signals.samples import Floats

_TICKS = np.array([0.001, 0.01, 0.05, 0.2, 0.5, 0.8])
_MIN_DRAWN = 0.0005
_DASHES = ("solid", "dashed", "dashdot", "dotted")
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 0 2rem 1.5rem 0; display: inline-table }
table, svg { vertical-align: top }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
svg { width: 21.5rem; max-width: 100%; height: auto }
.comparison svg { width: 30rem }
.comparison th, .comparison td { text-align: left }
"""
_EDGES = "The DET plot draws a rate of zero, or any other below 0.05 %, along its edge."


def page_of(summary: dict[str, Any], evaluations: Sequence[Evaluation]) -> str:
    parts = ["<h1>heartauth evaluation</h1>", *(f"<p>{escape(c)}</p>" for c in captions(summary))]
    if len(evaluations) > 1:
        parts.append('<div class="comparison">')
        if figure := det_figure(evaluations):
            parts.append(_svg(figure, "det"))
            parts.append(f"<p>An undecided probe of the owner counts as rejected. {_EDGES}</p>")
        parts += [*map(_table, tables(summary)), "</div>"]
    else:
        parts += [*map(_table, tables(summary)), *_plots(evaluations[0].attempts)]
    for evaluation in evaluations:
        whose = f": {escape(evaluation.summary['method'])}" if len(evaluations) > 1 else ""
        parts += [f"<h2>Errors per person{whose}</h2>", *_per_person(evaluation)]
    names = ", ".join(evaluation.summary["method"] for evaluation in evaluations)
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(names)} on {escape(summary['corpus'])}</title>"
        f"<style>{_STYLE}</style><body>{''.join(parts)}</body></html>"
    )


def _plots(attempts: Attempts) -> list[str]:
    if not _has_curve(decided := attempts.where(attempts.decided)):
        return []
    plots = []
    for draw in (draw_det, _draw_roc, _draw_scores):
        figure = Figure((4, 3.8), layout="constrained")
        draw(figure.subplots(), decided)
        plots.append(_svg(figure, draw.__name__))
    return ["<h2>Decided attempts</h2>", *plots, f"<p>{_EDGES}</p>"]


def _per_person(evaluation: Evaluation) -> list[str]:
    attempts = evaluation.attempts
    level = evaluation.summary.get("level", Level.STANDARD)
    said = f"At the {level} level." if "levels" in evaluation.summary else "As the paper decides."
    if (repeats := attempts.repeat.max() + 1) > 1:
        said += (
            f" The figures above pool {repeats} random splits of the same data. This table is of"
            " the first split alone, so that each probe counts once."
        )
    return [f"<p>{said}</p>", _table(_people(attempts.where(attempts.repeat == 0), level))]


def _table(table: Table) -> str:
    rows = []
    for index, row in enumerate(table):
        tag = "td" if index else "th"
        rows.append("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"


def _people(attempts: Attempts, level: Level) -> Table:
    accepted, (owner, prober) = attempts.accepted_at(level), attempts.pair.T
    rows = [["Person", "Refused", "Undecided", "Impostors let in", "Passed as another"]]
    for place, key in enumerate(attempts.people):
        own = (owner == place) & attempts.genuine
        outcomes = [
            ~accepted[own],
            ~attempts.decided[own],
            accepted[(owner == place) & attempts.impostor],
            accepted[(prober == place) & attempts.impostor],
        ]
        rows.append([person_of(key), *(f"{each.sum()} of {len(each)}" for each in outcomes)])
    return rows


def _has_curve(attempts: Attempts) -> bool:
    return bool(attempts.genuine.any() and not attempts.genuine.all())


def det_figure(evaluations: Sequence[Evaluation]) -> Figure | None:
    """None unless some method has both owners and impostors."""
    figure, lines = Figure((5.2, 5), layout="constrained"), {}
    axes, dashes = figure.subplots(), cycle(_DASHES)  # Curves often coincide.
    for evaluation in evaluations:
        tried = evaluation.attempts
        # An undecided owner gets the lowest score, so that no method gains by abstaining.
        lowest = replace(tried, score=undecided_lowest(tried.score))
        if _has_curve(counted := lowest.where(tried.decided | tried.genuine)):
            line = lines[evaluation.summary["method"]] = draw_det(axes, counted)
            line.set(linestyle=next(dashes))
    if not lines:
        return None
    # Named here, since a label that starts with an underscore would be left out.
    for text in axes.legend(lines.values(), lines.keys(), loc="upper right").get_texts():
        text.set_parse_math(False)
    return figure


def _svg(figure: Figure, name: str) -> str:
    text, unsigned = io.StringIO(), dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with (
        rc_context({"svg.hashsalt": name, "svg.fonttype": "none"}),
        warnings.catch_warnings(action="ignore"),  # The font may lack a name's letters.
    ):
        figure.savefig(text, format="svg", metadata=unsigned)
    return "<svg" + text.getvalue().partition("<svg")[2]


def _error_curve(attempts: Attempts) -> tuple[Floats, Floats]:
    """FAR and FRR at every threshold, from accepting all to accepting none."""
    # Ranks, since an undecided owner's score is minus infinity.
    ranks = np.unique(attempts.score, return_inverse=True)[1]
    far, accepted, _ = roc_curve(attempts.genuine, ranks, drop_intermediate=False)
    return far[::-1], 1 - accepted[::-1]


def draw_det(axes: Axes, attempts: Attempts, label: str | None = None) -> Line2D:
    rates = _through_ties(*_error_curve(attempts))
    far, frr = (ndtri(rate.clip(_MIN_DRAWN, 1 - 1e-5)) for rate in rates)
    limits = ndtri([0.8 * _MIN_DRAWN, 0.9])
    (line,) = axes.plot(far, frr, label=label)
    axes.plot(limits, limits, color="0.7", lw=0.7, ls=":")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ndtri(_TICKS), [f"{100 * tick:g}" for tick in _TICKS])
    axes.set(
        xlim=limits, ylim=limits, title="DET", xlabel="false accepts, %", ylabel="false rejects, %"
    )
    axes.grid(color="0.92")
    return line


def _through_ties(far: Floats, frr: Floats) -> tuple[Floats, Floats]:
    """Tied scores, as of a vote, move both rates at once. The line between is straight in the
    rates, as the equal error rate takes it, and so is curved on a DET plot's axes."""
    points, ties = np.arange(len(far)), np.flatnonzero(np.diff(far) * np.diff(frr))
    finer = np.union1d(points, ties[:, None] + ndtr(np.linspace(-4, 4, 40)))
    return np.interp(finer, points, far), np.interp(finer, points, frr)


def _draw_roc(axes: Axes, attempts: Attempts) -> None:
    far, frr = _error_curve(attempts)
    axes.plot(100 * far, 100 * (1 - frr))
    axes.set(title="ROC", xlabel="false accepts, %", ylabel="owners accepted, %")
    axes.grid(color="0.92")


def _draw_scores(axes: Axes, attempts: Attempts) -> None:
    bins = np.histogram_bin_edges(attempts.score.round(9), 40).tolist()
    for name, among in (("impostors", ~attempts.genuine), ("owners", attempts.genuine)):
        axes.hist(attempts.score[among].round(9), bins, density=True, alpha=0.6, label=name)
    axes.set(title="Score distributions", xlabel="score", ylabel="density")
    axes.legend()
