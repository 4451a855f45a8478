"""Run the named benchmarks, or all, each in a fresh process. They rewrite docs/benchmarks.md."""

import subprocess
import sys

from benchmarks.common import ROOT

NAMES = [
    "convergence",
    "total_variation",
    "iteration_cost",
    "schemes",
    "peers",
    "other_stacks",
    "sparse",
    "variants",
    "accuracy",
    "field",
    "slides",
    "localisation",
    "picasso",
    "deconvolution",
    "varying",
    "gauss_transform",
    "pictures",
]

if unknown := set(sys.argv[1:]) - set(NAMES):
    raise SystemExit(f"no benchmark {', '.join(sorted(unknown))}: choose from {', '.join(NAMES)}")
for name in sys.argv[1:] or NAMES:
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], cwd=ROOT, check=True)
