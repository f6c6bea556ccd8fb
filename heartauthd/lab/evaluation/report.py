"""One self-contained HTML page for an evaluation."""

import io
from collections.abc import Callable
from html import escape

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import ndtri

from heartauthd.common.vocabulary import Level
from heartauthd.lab.evaluation.experiment import Evaluation
from heartauthd.lab.evaluation.manifest import person_of
from heartauthd.lab.evaluation.metrics import Attempts, error_curve
from heartauthd.lab.evaluation.tables import Table, caption, tables

_TICKS = np.array([0.001, 0.01, 0.05, 0.2, 0.5, 0.8])
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 0 2rem 1.5rem 0; display: inline-table }
table, svg { vertical-align: top }
th, td { padding: .2rem .7rem; border-bottom: 1px solid #ddd; text-align: right }
th:first-child, td:first-child { text-align: left }
svg { width: 21.5rem; max-width: 100%; height: auto }
"""


def page(evaluation: Evaluation) -> str:
    summary, attempts = evaluation.summary, evaluation.attempts
    parts = ["<h1>heartauth evaluation</h1>", f"<p>{escape(caption(summary))}</p>"]
    parts += map(_table, tables(summary))
    if attempts is not None:
        decided = attempts.where(attempts.decided)
        if decided.genuine.any():
            parts += [
                "<h2>Decided attempts</h2>",
                *(_svg(draw, decided) for draw in (draw_det, _draw_roc, _draw_scores)),
            ]
        parts += ["<h2>Errors per person</h2>", _table(_people(attempts))]
    return (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{escape(summary['method'])} on {escape(summary['corpus'])}</title>"
        f"<style>{_STYLE}</style><body>{''.join(parts)}</body></html>"
    )


def _table(rows: Table) -> str:
    cells = (
        "".join(
            f"<{'td' if index else 'th'}>{escape(cell)}</{'td' if index else 'th'}>" for cell in row
        )
        for index, row in enumerate(rows)
    )
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in cells)}</table>"


def _people(attempts: Attempts) -> Table:
    accepted, genuine = attempts.accepted_at(Level.STANDARD), attempts.genuine
    impostor = ~genuine & attempts.decided
    rows = []
    for key in sorted({*attempts.owner, *attempts.prober}):
        own, by = attempts.owner == key, attempts.prober == key
        shares = [
            (~accepted, own & genuine),
            (~attempts.decided, own & genuine),
            (accepted, own & impostor),
            (accepted, by & impostor),
        ]
        rows.append(
            [
                person_of(key),
                *(f"{(hits & among).sum()} of {among.sum()}" for hits, among in shares),
            ]
        )
    return [["Person", "Refused", "Undecided", "Impostors let in", "Passed as another"], *rows]


def _svg(draw: Callable[[Axes, Attempts], None], attempts: Attempts) -> str:
    figure = Figure((4, 3.8), layout="constrained")
    draw(figure.subplots(), attempts)
    text = io.StringIO()
    with rc_context({"svg.hashsalt": draw.__name__, "svg.fonttype": "none"}):
        figure.savefig(
            text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
        )
    return "<svg" + text.getvalue().partition("<svg")[2]


def draw_det(axes: Axes, attempts: Attempts, label: str | None = None) -> None:
    far, frr = (
        ndtri(rate.clip(1e-5, 1 - 1e-5)) for rate in error_curve(attempts.score, attempts.genuine)
    )
    limits = ndtri([0.0005, 0.9])
    axes.plot(far, frr, label=label)
    axes.plot(limits, limits, color="0.7", lw=0.7, ls=":")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_ticks(ndtri(_TICKS), [f"{100 * tick:g}" for tick in _TICKS])
    axes.set(
        xlim=limits, ylim=limits, title="DET", xlabel="false accepts, %", ylabel="false rejects, %"
    )
    axes.grid(color="0.92")


def _draw_roc(axes: Axes, attempts: Attempts) -> None:
    far, frr = error_curve(attempts.score, attempts.genuine)
    axes.plot(100 * far, 100 * (1 - frr))
    axes.set(title="ROC", xlabel="false accepts, %", ylabel="owners accepted, %")
    axes.grid(color="0.92")


def _draw_scores(axes: Axes, attempts: Attempts) -> None:
    bins = np.histogram_bin_edges(attempts.score, 40).tolist()
    for name, among in (("impostors", ~attempts.genuine), ("owners", attempts.genuine)):
        axes.hist(attempts.score[among], bins, density=True, alpha=0.6, label=name)
    axes.set(title="Score distributions", xlabel="score", ylabel="density")
    axes.legend()
