"""The working set against the fastest peer, on stacks other than the sharp bead."""

import numpy as np

from benchmarks.common import best_times, publish
from benchmarks.peers import PRIMAL_DUAL_STEPS, Contest
from benchmarks.race import best_of
from benchmarks.stacks import VOXEL, aberrated_bead, paper_bead


def compare(name, stack, sigma, penalty):
    contest = Contest(stack.counts, sigma / VOXEL, penalty)
    peers = {
        "L-BFGS-B": contest.l_bfgs_b,
        "`PrimalDual`": contest.swept(Contest.primal_dual, PRIMAL_DUAL_STEPS)[1],
        "Richardson-Lucy": contest.richardson_lucy,
    }
    peer, race = best_of(contest.error, peers, limit=120)
    ours = best_times({"ours": contest.certified}, 5)["ours"]
    weights, ratio = np.count_nonzero(contest.certified().x), race.seconds / ours
    return [name, penalty, weights, f"{ours:.2f} s", f"{peer}, {race}", f"{ratio:.0f}"]


if __name__ == "__main__":
    rows = [
        compare("Paper's bead", paper_bead(), (0.421, 0.131, 0.131), 0.5),
        compare("Astigmatic, 61×65×65", aberrated_bead(astigmatism=0.7), (0.3, 0.1, 0.1), 1.5),
    ]
    header = ["Stack", "Penalty", "Weights", "Working set", "Fastest peer", "Ratio"]
    publish("peer-ratios", header, rows)
