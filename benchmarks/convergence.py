"""Can ``converged`` be trusted? Badly scaled problems, untuned, against independent optima."""

import itertools
import statistics
import sys

from benchmarks.common import publish
from benchmarks.scaled_problems import FAMILIES, FORMS, attempt

RUNS, WRONG = 300, 1e-3
# Not the seeds on which the engine was tuned.
FIRST_SEED = 1000


def row(name, runs):
    errors = [error for result, error in runs if result.converged]
    return [
        name,
        len(runs),
        len(errors),
        sum(not error <= WRONG for error in errors),
        f"{max(errors, default=0):.0e}",
        round(statistics.median(result.iterations for result, _ in runs)),
    ]


if __name__ == "__main__":
    first = int(sys.argv[1]) if sys.argv[1:] else FIRST_SEED
    outcomes = {name: [] for name in FAMILIES}
    draws = itertools.cycle(itertools.product(FORMS, FAMILIES))
    for seed, (form, name) in zip(range(first, first + RUNS), draws):
        outcomes[name].append(attempt(name, form, seed))
    outcomes["all"] = list(itertools.chain(*outcomes.values()))
    header = ["Family", "Runs", "Converged", "Falsely", "Largest error", "Median iterations"]
    publish(
        "convergence", header, [row(name.capitalize(), runs) for name, runs in outcomes.items()]
    )
