"""Rebuilds the table of docs/methods.md in which methods meet the same trials."""

from benchmarks import corpora
from benchmarks.manual import percent, publish, with_interval
from heartauthd.common.locations import shipped
from heartauthd.common.vocabulary import DEFAULT_METHOD, Protocol
from heartauthd.lab.evaluation.metrics import comparison_of
from heartauthd.lab.evaluation.plan import Plan
from heartauthd.lab.evaluation.work import Work

# Of each paper, the best on other days in ecg-id. Lynn's need longer recordings.
_METHODS = (DEFAULT_METHOD, "acdct", "gmm-hmm", "dbn", "pca-lda")


def main() -> None:
    manifest, models = corpora.set_aside("heartprint"), shipped("backgrounds")
    plan = Plan(manifest, Protocol.OTHER_DAY, _METHODS, installed=True, site=models)
    found = comparison_of(plan.run(Work()))
    print({key: found[key] for key in ("people", "probes", "trials")})
    gaps = {
        gap["method"]: "{:+.1f} ({:+.1f} to {:+.1f})".format(
            *(100 * value for value in (gap["eer_all"], *gap["intervals"]["eer_all"]))
        )
        for gap in found["differences"]
        if gap["minus"] == DEFAULT_METHOD
    }
    rows = [
        [
            f"`{each['method']}`",
            with_interval(each, each["eer_all"], "eer_all", 1),
            gaps.get(each["method"], ""),
            percent(each["undecided"]),
        ]
        for each in found["methods"]
    ]
    publish(
        "methods.md", "same-trials", ["Method", "EER", "Points above `beats`", "Undecided"], rows
    )


if __name__ == "__main__":
    main()
