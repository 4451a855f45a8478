"""Write results for people to look at."""

from splitpsf.report.accuracy import save_tradeoff
from splitpsf.report.page import save_calibration
from splitpsf.report.theory import Optics

__all__ = ["Optics", "save_calibration", "save_tradeoff"]
