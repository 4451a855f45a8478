"""Write results for people to look at."""

from typing import TYPE_CHECKING

from splitpsf._lazy import lazy_attributes

if TYPE_CHECKING:
    from splitpsf.report.accuracy import save_tradeoff
    from splitpsf.report.channels import save_channels
    from splitpsf.report.page import save_calibration
    from splitpsf.report.theory import Optics

__all__ = ["Optics", "save_calibration", "save_channels", "save_tradeoff"]

# Named here so that a command can check its outputs before it loads any plotting.
CALIBRATION_FILES = ("psf.json", "psf.tif", "beads.csv", "report.html")
TRADEOFF_FILES = ("tradeoff.csv", "tradeoff.png")


def channel_files(channels: int) -> list[str]:
    own = (f"channel{index}/{name}" for index in range(channels) for name in CALIBRATION_FILES)
    return ["channels.csv", "report.html", *own]


__getattr__ = lazy_attributes(
    __name__,
    {
        "Optics": "theory",
        "save_calibration": "page",
        "save_channels": "channels",
        "save_tradeoff": "accuracy",
    },
)
