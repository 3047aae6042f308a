"""Rerun the Monte Carlo studies: python -m tests.studies --help."""

import argparse
import os
import tempfile

from tests.report import markdown, write_block
from tests.studies import (
    clock,
    defaults,
    departures,
    dependent,
    entering,
    fading,
    groups,
    hypotheses,
    memory,
    predictions,
    published,
    questions,
    real,
    steps,
    ties,
    unbalanced,
)
from tests.studies.figure import draw_figure
from tests.studies.runner import Runner

STUDIES = {
    study.__name__: study
    for study in (
        real.real_size,
        real.real_power,
        real.real_coverage,
        real.real_history,
        clock.real_clocks,
        clock.thin_memory,
        memory.memory,
        memory.memory_kinds,
        memory.real_memory,
        memory.real_own_times,
        questions.real_questions,
        questions.questions,
        dependent.dependent,
        groups.teams,
        groups.real_groups,
        ties.real_ties,
        ties.real_fixed_terms,
        ties.trade_panels,
        ties.real_tied_history,
        ties.tied_history,
        predictions.predictions,
        steps.switching,
        fading.fading,
        published.table_1,
        published.table_2,
        published.comparison,
        defaults.accuracy,
        defaults.coverage,
        defaults.node_coverage,
        defaults.constant,
        defaults.extended_coverage,
        hypotheses.size,
        entering.entering,
        unbalanced.unbalanced,
        hypotheses.trend,
        hypotheses.heterogeneity,
        hypotheses.small_network,
        departures.uncentred,
        departures.bandwidth_rule,
        departures.approximate_inverse,
    )
}
PAGES = {memory.__name__: "memory.md"}


def main():
    parser = argparse.ArgumentParser(
        prog="python -m tests.studies", description="Rerun the Monte Carlo studies."
    )
    parser.add_argument("names", nargs="*", help=f"default: all of {', '.join(STUDIES)}")
    parser.add_argument("--runs", type=int, help="default: each study's own number")
    parser.add_argument("--jobs", type=int, default=-1, help="default: one a core")
    parser.add_argument("--cache", help="a folder that keeps finished cells, to resume a long run")
    parser.add_argument("--write", action="store_true", help="update the tables in docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(STUDIES):
        parser.error(f"unknown studies: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as folder:  # several tables share their runs
        run = Runner(arguments.runs, arguments.jobs, arguments.cache or folder)
        for name in arguments.names or STUDIES:
            if name.startswith("real_") and not os.environ.get("DCNET_DATA"):
                print(f"{name}: skipped, as DCNET_DATA is not set")
                continue
            table = markdown(STUDIES[name](run))
            print(f"\n{name}\n\n{table}", flush=True)
            if arguments.write:
                write_block(PAGES.get(STUDIES[name].__module__, "validation.md"), name, table)
        if arguments.write and not arguments.names:
            draw_figure(run)


if __name__ == "__main__":
    main()
