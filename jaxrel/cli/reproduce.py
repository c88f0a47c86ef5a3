"""Run the five papers' methods on their examples, and show published figures beside computed ones."""

import argparse
import collections
import json
import math
import sys

import jaxrel

PAPER_NAMES = ("elegbede", "kamyab", "kazemi", "zhao", "kaveh")  # here, so that --help need not load JAX
_LINE = "{:15}  {:22}  {:>9}  {:>8}  {:>9}  {:23}  {}"
_HEADER = _LINE.format("example", "figure", "published", "computed", "tolerance", "status", "").rstrip()


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "papers", nargs="*", type=_parse_paper, metavar="PAPER", help=f"{', '.join(PAPER_NAMES)}; default: all"
    )
    parser.add_argument("--full", action="store_true", help="every row, at the papers' budgets; it takes far longer")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    parser.add_argument("--json", action="store_true", help="print one JSON object; a missing answer is null")


def check(options: argparse.Namespace) -> list[str]:
    return jaxrel.__all__


def execute(options: argparse.Namespace) -> None:
    from jaxrel.benchmarking.papers import PAPERS
    from jaxrel.benchmarking.papers.row import ASSUMED, STATUSES

    def show(text: str) -> None:
        if not options.json:
            print(text, flush=True)
        elif sys.stderr.isatty():  # as progress, since the object comes only at the end
            print(text, file=sys.stderr, flush=True)

    seed, rows = options.seed, []
    show("Figures are betas unless they say otherwise.")
    if not options.full:
        show("This is a quick run, with fewer rows, runs and samples than --full.")
    for paper in dict.fromkeys(options.papers or PAPERS):
        show(f"\n{PAPERS[paper].TITLE}\n{_HEADER}")
        for row in PAPERS[paper].rows(options.full, seed):
            # An assumption must not hide a miss.
            status = f"{ASSUMED}, {'agrees' if row.agrees else 'differs'}" if row.status == ASSUMED else row.status
            figures = row.published, _format_computed(row.computed), f"{row.tolerance:.2g}"
            show(_LINE.format(row.example, row.figure, *figures, status, row.detail).rstrip())
            rows.append({"paper": paper, **row.to_dict()})
    tally = collections.Counter(row["status"] for row in rows)
    counts = {status: tally[status] for status in STATUSES}
    show("\n" + "; ".join(f"{status}: {count}" for status, count in counts.items()))
    if options.json:
        print(json.dumps({"full": options.full, "seed": seed, "rows": rows, "counts": counts}))


def _parse_paper(text: str) -> str:
    if text.lower() not in PAPER_NAMES:
        raise argparse.ArgumentTypeError(f"there is no paper {text!r}; choose from {', '.join(PAPER_NAMES)}")
    return text.lower()


def _format_computed(value: float) -> str:
    return format(value, ".5f" if abs(value) >= 1e-3 else ".1e") if math.isfinite(value) else "none"
