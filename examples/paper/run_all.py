"""Run every experiment of the paper. Each script here also runs alone, with the same options."""

from comparison import comparison
from dictionaries import one_kernel, two_kernels
from gallery import gallery
from gaussians import gaussians
from localisation import localisation
from one_dimension import one_dimension
from robustness import robustness
from study import main

if __name__ == "__main__":
    main(
        one_dimension,
        gaussians,
        one_kernel,
        two_kernels,
        gallery,
        robustness,
        comparison,
        localisation,
    )
