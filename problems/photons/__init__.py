"""From grey values to photon counts."""
