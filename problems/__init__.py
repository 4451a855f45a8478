"""Inverse problems, one a file: each states its objective, builds its terms and makes one call.

The tools that are built on them, such as ``calibrate``, are offered here too.
"""

from splitpsf._lazy import lazy_attributes

# Each public name by the module that holds it. Most of those import this package, so they load on
# first use.
_MODULES = {
    "problems.group_sparse": "group_sparse_weights",
    "problems.multi_bead": "multi_bead_weights",
    "problems.reweighted": "log_slope reweighted_weights",
    "problems.sparse": "largest_penalty penalty_path sparse_weights",
    "beads.background": "estimate_background",
    "beads.blind_fit": "BeadFit fit_bead",
    "beads.sorting": "Candidate",
    "calibration.channels": "chromatic_shifts",
    "calibration.free_kernels.method": "refine",
    "calibration.paper.debiasing": "debias",
    "calibration.paper.frontier": "TradeoffPoint tradeoff",
    "calibration.paper.method": "dictionary_sigmas mixture_from noise_penalty paper_method "
    "thresholded",
    "calibration.pipeline": "calibrate",
    "calibration.result": "Calibration",
    "calibration.psf_fit": "PSFFit",
    "camera.counts": "Counts to_counts",
    "deconvolution.pipeline": "Deconvolution deconvolve deconvolve_frames",
    "deconvolution.variation": "total_variation",
    "engine.schemes.paper_sweep": "PaperSweep",
    "localisation.pipeline": "Emitters fit_emitters localize localize_frames",
    "optics.bead": "Bead",
    "optics.psf_blur": "psf_blur",
    "solvers.sparse_solver": "SparseResult",
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names.split()}

__all__ = sorted(_HOMES)
__getattr__ = lazy_attributes("splitpsf", _HOMES)


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
