"""The machinery of deconvolution: its inputs, regularisers, tiles and halo."""
