"""Runs an evaluation and hands over its results, for the command and the Python interface alike."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.common.files import check_output, write_output
from heartauthd.common.locations import Home
from heartauthd.common.text import columns, plain
from heartauthd.common.vocabulary import Protocol
from heartauthd.frontend import plots

if TYPE_CHECKING:
    from heartauthd.lab.evaluation.experiment import Evaluation
    from heartauthd.lab.evaluation.manifest import Manifest
    from heartauthd.lab.evaluation.plan import Plan

_HTML = ("", ".html", ".htm")
# The scores are CSV under any name that does not promise something else.
_CSV = ("", ".csv", ".txt")


def plan_for(
    manifest: "Manifest",
    protocol: Protocol,
    methods: object,
    others: Sequence["Manifest"],
    unseen: bool,
    installed: bool,
    sittings: int,
    recipe: Mapping[str, Any] | None = None,
    paper: str | None = None,
) -> "Plan":
    from heartauthd.lab.evaluation.own.code import chosen
    from heartauthd.lab.evaluation.plan import Plan

    first, *rivals = chosen(methods)
    installed |= protocol is Protocol.WEEKS and not others  # It is the daemon's own course.
    site = Home.for_commands().backgrounds if installed else None
    return Plan(
        manifest, protocol, first, others, unseen, site, sittings, rivals, recipe or {}, paper
    )


class Evaluated:
    """`summary` is what `--json` prints, and `str()` what is printed without it."""

    def __init__(self, evaluations: Sequence["Evaluation"]) -> None:
        from heartauthd.lab.evaluation.comparison import comparison_of

        self.evaluations = evaluations
        self.summary = comparison_of(evaluations)

    def trials(self) -> list[dict[str, Any]]:
        """The rows of `--scores`. An undecided trial's score is None."""
        from heartauthd.lab.evaluation.tables import COLUMNS, trials_of

        return [dict(zip(COLUMNS, row, strict=True)) for row in trials_of(self.evaluations)]

    def __repr__(self) -> str:
        from heartauthd.lab.evaluation.tables import captions, tables

        lines = list(map(plain, captions(self.summary)))
        for headings, *rows in tables(self.summary):
            lines += ["", *columns(headings, rows)]
        return "\n".join(lines)


@dataclass(frozen=True)
class Outputs:
    """The files that were asked for."""

    report: Path | None
    scores: Path | None
    plot: Path | None

    def check(self, protocol: Protocol, manifests: Sequence["Manifest"]) -> None:
        """Before the work, which may take long."""
        if self.report and self.report.suffix.lower() not in _HTML:
            raise BadInput(
                f"cannot write the report to {self.report}, since a report is an HTML page",
                "End its name in .html. For the DET plot as .png, .svg or .pdf, use --plot.",
            )
        if self.scores and self.scores.suffix.lower() not in _CSV:
            raise BadInput(
                f"cannot write the scores to {self.scores}, since they are a CSV table",
                "End its name in .csv.",
            )
        if self.plot and protocol is Protocol.IMPOSTORS:
            raise BadInput("the protocol impostors has no false rejects, and so no DET plot")
        plots.check(self.plot)
        if self.report:
            extras.require("matplotlib")
        taken = {path for manifest in manifests for path in (manifest.path, *manifest.files())}
        for path in filter(None, (self.report, self.scores, self.plot)):
            check_output(path)
            if path.resolve() in taken:
                raise BadInput(f"cannot write {path}: this evaluation reads or writes it already")
            taken.add(path.resolve())

    def write(self, result: Evaluated) -> None:
        if self.scores:
            from heartauthd.lab.evaluation.tables import as_csv

            write_output(self.scores, as_csv(result.evaluations), 0o644)
        if self.report or self.plot:
            from heartauthd.lab.evaluation import report

        if self.report:
            page = report.page_of(result.summary, result.evaluations)
            write_output(self.report, page.encode(errors="backslashreplace"), 0o644)
        if self.plot:
            if not report.can_draw(result.evaluations):
                raise BadInput(f"cannot draw {self.plot}: a DET plot needs impostors and owners")
            plots.save(self.plot, report.det_figure(result.evaluations), 0o644)
