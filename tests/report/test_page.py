import csv
from html.parser import HTMLParser

import pytest

from splitpsf.errors import InputError
from splitpsf.report import Optics, save_calibration

NAME = '=<script>alert("µ")</script>.tif'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_page_is_self_contained_and_names_stay_text(calibration, tmp_path):
    optics = Optics(wavelength=0.72, numerical_aperture=1.45)
    result = calibration.with_notes("A <blink> warning.")
    save_calibration(tmp_path, result, names=[NAME], optics=optics, command="splitpsf <u>")
    page = Page(tmp_path / "report.html")
    assert not page.tags & {"script", "blink", "u", "link"}
    assert len(page.sources) > 10
    assert all(source.startswith("data:image/png") for source in page.sources)
    order = [
        page.text.rindex(part) for part in (NAME, "<blink>", "Widefield theory", "splitpsf <u>")
    ]
    assert order == sorted(order)
    with (tmp_path / "beads.csv").open(encoding="utf-8") as stream:
        (row,) = csv.DictReader(stream)
    assert row["stack"] == "'" + NAME
    assert float(row["fwhm_x_um"]) == pytest.approx(0.255, rel=0.05)


def test_an_interrupted_run_leaves_earlier_results_whole(calibration, tmp_path, monkeypatch):
    for name in ("psf.json", "report.html"):
        (tmp_path / name).write_text("earlier")
    with pytest.raises(InputError, match="--overwrite"):
        save_calibration(tmp_path, calibration)

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("splitpsf.report.page.BeadImage", interrupt)
    with pytest.raises(KeyboardInterrupt):
        save_calibration(tmp_path, calibration, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"] * 2


def test_widths_that_contradict_the_optics_are_flagged():
    optics = Optics(wavelength=0.5, numerical_aperture=1.4)
    assert optics.fwhm()[-1] == pytest.approx(0.514 * 0.5 / 1.4)
    assert optics.contradictions(1.2 * optics.fwhm()) == []
    assert "narrower" in optics.contradictions(optics.fwhm() / 3)[0]
    assert "wider" in optics.contradictions(optics.fwhm() * [3, 1, 1])[0]
