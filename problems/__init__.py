"""Inverse problems, each assembled from the operators, the functionals and the engine."""

from splitpsf.problems.background import estimate_background
from splitpsf.problems.bead import Bead, PSFFit
from splitpsf.problems.blind_fit import BeadFit, fit_bead
from splitpsf.problems.calibration import Calibration, calibrate
from splitpsf.problems.debiasing import debias
from splitpsf.problems.deconvolution import Deconvolution, deconvolve, total_variation
from splitpsf.problems.frontier import TradeoffPoint, tradeoff
from splitpsf.problems.group_sparse import group_sparse_weights
from splitpsf.problems.localisation import Emitters, fit_emitters, localize, localize_frames
from splitpsf.problems.multi_bead import multi_bead_weights
from splitpsf.problems.paper import (
    dictionary_sigmas,
    mixture_from,
    noise_penalty,
    paper_method,
    thresholded,
)
from splitpsf.problems.paper_sweep import PaperSweep
from splitpsf.problems.photons.counts import Counts, to_counts
from splitpsf.problems.psf_blur import psf_blur
from splitpsf.problems.refinement import refine
from splitpsf.problems.reweighted import log_slope, reweighted_weights
from splitpsf.problems.selection.sorting import Candidate
from splitpsf.problems.sparse import SparseResult, largest_penalty, penalty_path, sparse_weights

__all__ = [
    "Bead",
    "BeadFit",
    "Calibration",
    "Candidate",
    "Counts",
    "Deconvolution",
    "Emitters",
    "PSFFit",
    "PaperSweep",
    "SparseResult",
    "TradeoffPoint",
    "calibrate",
    "debias",
    "deconvolve",
    "dictionary_sigmas",
    "estimate_background",
    "fit_bead",
    "fit_emitters",
    "group_sparse_weights",
    "largest_penalty",
    "localize",
    "localize_frames",
    "log_slope",
    "mixture_from",
    "multi_bead_weights",
    "noise_penalty",
    "paper_method",
    "penalty_path",
    "psf_blur",
    "refine",
    "reweighted_weights",
    "sparse_weights",
    "thresholded",
    "to_counts",
    "total_variation",
    "tradeoff",
]
