"""The same question, put another way: random exact problems, each restated, and put to every question.

python benchmarks/equivalence.py [--first SEED] [--problems N] [--questions wrt form] [--restatements min "|"]
"""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from exact_problems import random_problem
from questions import PLAIN, QUESTIONS, ask, style_of
from replication import print_header, print_row
from statements import RESTATEMENTS

MOST_COST = 10
"""A restatement may take this many times the calls of the plain statement, unless it hides the gradient."""
_RESTATEMENTS_A_QUESTION, _SLOW = 3, 10


def cases_of(seed, questions, restatements):
    """For each question, the plain statement and a few others. Those that seldom apply are picked more often."""
    problem, rng, groups = random_problem(seed), np.random.default_rng(seed), []
    for question in questions:
        fitting = [each for each in restatements if style_of(problem, each, question)]
        rarity = np.array([1 / _share_that_fits(each, question) for each in fitting])
        order = np.argsort(rng.exponential(size=len(fitting)) / np.sqrt(rarity))
        chosen = [fitting[at] for at in order[:_RESTATEMENTS_A_QUESTION]]
        groups.append([case for each in (PLAIN, *chosen) if chosen and (case := ask(problem, each, question))])
    return [group for group in groups if group]


def _share_that_fits(restatement, question):
    return np.mean([1, *(style_of(each, restatement, question) is not None for each in _SOME_PROBLEMS)])


_SOME_PROBLEMS = [random_problem(seed) for seed in range(30)]


def cost_ratios(group):
    """Each restatement that keeps the gradient, with its calls over those of the plain statement."""
    plain, *others = group
    return [(x, x.answer.calls / plain.answer.calls) for x in others if plain.answer.calls and not x.hides_gradient]


def print_summary(groups):
    print_header(
        *("Question", "Cases", "Right", "Wrong, with a warning", "Refused", "Silent misses", "Covers"),
        *("False alarms", f"Over {MOST_COST} times the calls", "Median calls", "CPU s"),
    )
    for question in dict.fromkeys(group[0].question for group in groups):
        own = [group for group in groups if group[0].question == question]
        cases = [case for group in own for case in group]
        right = [case for case in cases if case.is_right]
        covered = [np.mean(case.answer.covered) for case in cases if case.answer.covered and not case.doubt]
        refused, silent = sum(not case.answer.errors for case in cases), sum(case.is_silent_miss for case in cases)
        print_row(
            *(question, len(cases), len(right), len(cases) - len(right) - refused - silent, refused, silent),
            f"{np.mean(covered):.1%}" if covered else "",
            f"{np.mean([bool(case.doubt) for case in right if case.answer.is_exact_enough]):.1%}",
            sum(ratio > MOST_COST for group in own for _, ratio in cost_ratios(group)),
            f"{np.median([case.answer.calls for case in cases]):,.0f}",
            f"{sum(case.seconds for case in cases):.0f}",
        )


def print_faults(group, verbose):
    for case in group:
        if case.is_silent_miss:
            print(f"- SILENT MISS: {case}", flush=True)
        elif not case.answer.errors or (verbose and case.doubt and case.answer.is_exact_enough):
            print(f"- {'False alarm' if case.is_right else 'No right answer'}: {case}"[:400], flush=True)
        if verbose and case.seconds > _SLOW:
            print(f"- {case.seconds:.0f} s: {case}"[:400], flush=True)
    for case, ratio in cost_ratios(group):
        if ratio > MOST_COST:
            print(f"- {ratio:.0f} times the calls: {case}"[:400], flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=10_000, help="the first problem's seed")
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--questions", nargs="+", choices=QUESTIONS, default=list(QUESTIONS))
    parser.add_argument("--restatements", nargs="+", choices=RESTATEMENTS, default=list(RESTATEMENTS))
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="also list the cases that warn or are slow")
    arguments, began, groups = parser.parse_args(), time.monotonic(), []
    work = partial(cases_of, questions=arguments.questions, restatements=arguments.restatements)
    with ProcessPoolExecutor(arguments.jobs) as pool:
        for found in pool.map(work, range(arguments.first, arguments.first + arguments.problems)):
            groups += found
            for group in found:
                print_faults(group, arguments.verbose)
    print_summary(groups)
    print(f"\n{sum(map(len, groups)):,} cases in {(time.monotonic() - began) / 60:.0f} minutes")
