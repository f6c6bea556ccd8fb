"""An evaluation's result and its files, for the command and the Python interface alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from heartauthd.common import extras
from heartauthd.common.errors import BadInput
from heartauthd.common.files import check_output, write_output
from heartauthd.common.vocabulary import Protocol
from heartauthd.frontend import plots

if TYPE_CHECKING:
    from heartauthd.lab.evaluation.metrics import Evaluation
    from heartauthd.lab.evaluation.plan import Plan

_HTML = ("", ".html", ".htm")
# The scores are CSV under any name that does not promise something else.
_CSV = ("", ".csv", ".txt")


class Evaluated:
    """`summary` is what `--json` prints, and `str()` what is printed without it."""

    def __init__(self, evaluations: Sequence["Evaluation"]) -> None:
        from heartauthd.lab.evaluation.metrics import comparison_of

        self.evaluations = evaluations
        self.summary = comparison_of(evaluations)

    def trials(self) -> list[dict[str, Any]]:
        """The rows of `--scores`. An undecided trial's score is None."""
        from heartauthd.lab.evaluation.tables import trials_of

        return list(trials_of(self.evaluations))

    def __repr__(self) -> str:
        from heartauthd.lab.evaluation.tables import as_text

        return as_text(self.summary)


@dataclass(frozen=True)
class Outputs:
    """The files that were asked for."""

    report: Path | None
    scores: Path | None
    plot: Path | None

    def check(self, plan: "Plan") -> None:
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
        if self.plot and plan.protocol is Protocol.IMPOSTORS:
            raise BadInput("the protocol impostors has no false rejects, and so no DET plot")
        plots.check(self.plot)
        if self.report:
            extras.require("matplotlib")
        manifests = (plan.manifest, *plan.others)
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
            if not (figure := report.det_figure(result.evaluations)):
                raise BadInput(f"cannot draw {self.plot}: a DET plot needs impostors and owners")
            plots.save(self.plot, figure, 0o644)
