from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.special import j0

from splitpsf.beads.profiles import measure_fwhm
from splitpsf.beads.sorting import REASONS, select_beads
from splitpsf.camera.counts import to_counts
from splitpsf.errors import InputError
from splitpsf.io import read_stack
from splitpsf.optics import BornWolf, Grid
from splitpsf.optics.bead import Bead

VOXEL = np.array([0.2, 0.065, 0.065])
WIDEFIELD = BornWolf(wavelength=0.72, numerical_aperture=1.45, refractive_index=1.518)


def gaussians(shape, centers, fwhm, peak=300.0):
    """Return the mean image of Gaussian spots; everything is in voxels."""
    image = np.zeros(shape)
    for center, height in zip(centers, np.broadcast_to(peak, len(centers))):
        spot = np.array(height)
        for length, at, width in zip(shape, center, np.broadcast_to(fwhm, len(shape))):
            spot = np.multiply.outer(spot, 0.5 ** ((2 * (np.arange(length) - at) / width) ** 2))
        image += spot
    return image


def widefield(shape, centers, peak=300.0, spherical=0.0):
    """Return the mean image of Born-Wolf spots with this spherical aberration in radians."""
    pupil, radii = (np.arange(200) + 0.5) / 200, np.arange(0, np.hypot(*shape[1:]), 0.125)
    wavenumber = 2 * np.pi / 0.72
    bessel = j0(np.outer(pupil, wavenumber * 1.45 * VOXEL[1] * radii)) * pupil[:, None]
    image = np.zeros(shape)
    for center, height in zip(centers, np.broadcast_to(peak, len(centers))):
        z, y, x = (np.arange(length) - at for length, at in zip(shape, center))
        phase = np.outer(z * VOXEL[0] * wavenumber * 1.45**2 / (2 * 1.518), pupil**2)
        phase += spherical * (pupil**4 - pupil**2)
        table = (np.cos(phase) @ bessel) ** 2 + (np.sin(phase) @ bessel) ** 2
        table *= height / (table.max() if spherical else pupil.sum() ** 2)
        image += table[:, np.round(8 * np.hypot(y[:, None], x)).astype(int)]
    return image


def record(signal, background=3.5, seed=0, ceiling=None):
    counts = np.random.default_rng(seed).poisson(signal + background)
    return to_counts(counts if ceiling is None else np.minimum(counts, ceiling), offset=0, gain=1)


def reasons(selection):
    return [candidate.reason for candidate in selection.candidates]


def mixed_field(seed):
    """Return a field of 30 objects, and the centre and the fitting reasons of each."""
    random = np.random.default_rng(seed)
    cells = random.permutation([(y, x) for y in range(5) for x in range(6)])
    centers = np.column_stack([random.uniform(12, 18, 30), 28 + 48 * cells])
    centers[:, 1:] += random.uniform(-7, 7, (30, 2))
    peaks, wanted = random.uniform(200, 400, 30), [{None}] * 30
    for index, (axis, at) in enumerate([(1, 2.0), (2, 293.0)]):
        outermost = (np.abs(centers[index:, axis] - at)).argmin() + index
        centers[[index, outermost]] = centers[[outermost, index]]
        centers[index, axis], wanted[index] = at, {"edge"}
    centers[2, 0], wanted[2] = 1.0, {"z-range"}
    peaks[3], wanted[3] = 3000, {"saturated"}
    angles = random.uniform(0, 2 * np.pi, 5)
    moves = np.column_stack([0 * angles, np.sin(angles), np.cos(angles)])
    twins = centers[4:9] + moves * np.array([2.5, 3.5, 5, 7, 10])[:, None]
    wanted[4:9] = [{"aggregate", "crowded", "unlike"}] * 5
    signal = widefield((30, 248, 296), [*centers, *twins], [*peaks, *peaks[4:9]])
    return record(signal, seed=seed, ceiling=1023), centers, wanted


@pytest.mark.parametrize("seed", range(3))
def test_a_mixed_field_is_sorted(seed):
    counts, centers, wanted = mixed_field(seed)
    selection = select_beads([counts], VOXEL)
    found = Counter()
    for candidate in selection.candidates:
        distances = np.linalg.norm(centers - candidate.position / VOXEL, axis=1)
        assert candidate.reason in wanted[distances.argmin()]
        assert distances.min() < (12 if candidate.reason else 0.5)
        found[distances.argmin()] += 1
    assert all(found[i] == 1 or (4 <= i < 9 and found[i] == 2) for i in range(30))
    assert selection.fwhm == pytest.approx(WIDEFIELD.fwhm(), rel=0.04)
    used = [candidate for candidate in selection.candidates if candidate.reason is None]
    for candidate, bead in zip(used, selection.beads, strict=True):
        box = tuple(slice(at, at + n) for at, n in zip(candidate.origin, bead.grid.shape))
        assert np.array_equal(bead.poisson.counts[bead.valid], counts.grey[box][bead.valid])
        assert bead.position + candidate.origin * VOXEL == pytest.approx(candidate.position)
        assert bead.background == pytest.approx(3.5, abs=0.4)


@given(st.floats(2.5, 12), st.floats(2.5, 12), st.floats(-0.5, 0.5), st.floats(-0.5, 0.5))
def test_fwhm_of_a_gaussian_is_unbiased(height, width, dy, dx):
    center = np.array([20 + dy, 20 + dx])
    image = gaussians((41, 41), [center], (height, width), 1e4) + 2
    bead = Bead.from_counts(image, 0.1, position=0.1 * center, photons=1, background=2)
    assert measure_fwhm(bead) == pytest.approx([0.1 * height, 0.1 * width], rel=0.02)


@pytest.mark.parametrize("peak", [30, 500, 50_000])
def test_fwhm_of_a_coarsely_sampled_widefield_bead_is_unbiased(peak):
    grid = Grid((21, 21, 21), WIDEFIELD.fwhm() / 2.5)
    for shift in (0, 0.25, 0.5):
        position = grid.center + shift * np.array(grid.voxel_size)
        image = 3.5 + peak * WIDEFIELD.render(grid, position)
        bead = Bead.from_counts(
            image, grid.voxel_size, position=position, photons=1, background=3.5
        )
        assert measure_fwhm(bead) == pytest.approx(WIDEFIELD.fwhm(), rel=0.03)


@pytest.mark.parametrize("peak", [15, 20_000])
@pytest.mark.parametrize("fwhm", [(2, 2, 2), (20, 20, 20), (1.5, 12, 6), (18, 1.5, 1.5), (4, 4), 6])
def test_a_lone_bead_of_any_scale_gets_the_whole_stack(fwhm, peak):
    shape = (64, 90, 80)[-np.size(fwhm) :]
    center = np.array(shape) / 2 + 0.3
    peak = max(peak, 40 if len(shape) == 1 else 0)
    selection = select_beads([record(gaussians(shape, [center], fwhm, peak))], 1.0, diameter=0.2)
    (candidate,), (bead,) = selection.candidates, selection.beads
    assert bead.grid.shape == shape
    assert bead.spread == pytest.approx(0.2**2 / 20)
    assert (np.abs(candidate.position - center) < 0.3 * np.array(fwhm)).all()
    assert selection.fwhm == pytest.approx(
        fwhm, rel=0.4 if peak < 100 else 0.15 if np.min(fwhm) <= 2 else 0.02
    )


@pytest.mark.parametrize("spherical", [0, 8, 16])
@pytest.mark.parametrize("peak", [200, 20_000])
def test_lobes_and_rings_are_no_candidates(spherical, peak):
    signal = widefield((61, 81, 81), [(30.2, 40.3, 39.6)], peak, spherical)
    assert reasons(select_beads([record(signal)], VOXEL)) == [None]


@pytest.mark.parametrize("lobe", [(0, 0, 5), (0, 6, 6), (0, 0, 13), (9, 0, 0)])
@pytest.mark.parametrize("count", [1, 4])
def test_a_double_lobed_psf_is_one_bead(lobe, count):
    centers = np.array([(14, 20, 20 + 45 * index) for index in range(count)], float)
    signal = gaussians((40, 48, 50 * count), [*centers, *(centers + lobe)], (5, 4, 4))
    selection = select_beads([record(signal)], VOXEL)
    assert reasons(selection) == [None] * count
    positions = np.array([candidate.position for candidate in selection.candidates]) / VOXEL
    assert np.ptp(positions[positions[:, 2].argsort()] - centers, axis=0).max() < 1


@pytest.mark.parametrize("kind", ["plain", "dark", "hot", "gradient", "stripes", "slant", "smooth"])
@pytest.mark.parametrize("shape", [(24, 128, 128), (200, 200)])
def test_no_bead_is_found_in_noise(kind, shape, seed=0):
    random = np.random.default_rng(seed)
    y, x = np.indices(shape[-2:])
    mean = {
        "dark": 0.05,
        "hot": 20 + (random.random(y.shape) < 0.003) * random.uniform(5, 300, y.shape),
        "gradient": 5 + 300 * np.exp(-((y / 90) ** 2)) + x,
        "stripes": 20 + random.exponential(8, (len(y), 1)) + random.exponential(8, len(y)),
        "slant": 30 + 20 * np.sin(0.5 * x + 0.2 * y),
    }.get(kind, 10)
    grey = 100 + 2.0 * random.poisson(np.broadcast_to(mean, shape))
    grey = ndimage.gaussian_filter(grey, 1) if kind == "smooth" else grey
    with pytest.raises(InputError, match="no bead was found"):
        select_beads([to_counts(grey)], 0.1)


@pytest.mark.parametrize(("drift", "bleaching"), [(0, 0), (0.4, 0), (0, 0.05)])
def test_a_time_series_is_refused(drift, bleaching):
    frames = [
        gaussians((48, 48), [(24, 15 + drift * time)], 4, 300 * np.exp(-bleaching * time))
        for time in range(40)
    ]
    with pytest.raises(InputError, match=r"never defocuses.*--time"):
        select_beads([record(np.array(frames))], VOXEL, z_assumed=True)


@pytest.mark.parametrize("focus", [1, -2, -4, -6, -9])
def test_a_bead_focused_beyond_the_stack_is_rejected(focus):
    counts = record(widefield((15, 61, 61), [(focus + 0.2, 30.3, 29.6)], 5000))
    with pytest.raises(InputError, match="--keep z-range"):
        select_beads([counts], VOXEL)


def test_a_saturated_bead_is_used_only_on_request():
    counts = record(widefield((41, 61, 61), [(20.2, 30.3, 29.6)], 1600), ceiling=1023)
    with pytest.raises(InputError, match=r"1 saturated.*--keep saturated"):
        select_beads([counts], VOXEL)
    selection = select_beads([counts], VOXEL, keep=["saturated"])
    assert np.array_equal(selection.beads[0].poisson.mask, counts.grey == 1023)
    assert selection.fwhm == pytest.approx(WIDEFIELD.fwhm(), rel=0.1)
    assert "saturated" in selection.notes[0]


def test_neighbours_are_explained_and_stacks_share_a_photon_scale():
    centers = [(12, 30, 30), (12, 30, 50)]
    pair = record(gaussians((25, 60, 80), centers, 4, [400, 800]))
    lone = record(gaussians((21, 40, 40), [(10, 20, 20)], 4, 1200))
    selection = select_beads([pair, record(np.zeros((9, 30, 30))), lone], 0.1, window=6)
    assert [candidate.stack for candidate in selection.candidates] == [0, 0, 2]
    assert selection.notes == ("No bead was found in stack 2 of 3.",)
    photons = sorted(bead.photons for bead in selection.beads)
    assert photons == pytest.approx(np.array([400, 800, 1200]) * (4 * 1.0645) ** 3, rel=0.05)
    for candidate, bead in zip(selection.candidates[:2], selection.beads):
        assert bead.grid.shape[2] >= 60
        assert bead.valid.all()
        for center, peak in zip(centers, (400, 800)):
            own = np.allclose(candidate.position, np.multiply(center, 0.1), atol=0.1)
            light = bead.neighbours[tuple(np.subtract(center, candidate.origin))]
            assert light == pytest.approx(0, abs=4) if own else light > peak / 2


def test_a_widefield_bead_gets_a_larger_window_than_a_confocal_one():
    shape, center = (61, 200, 200), [(30, 100, 100)]
    wide, confocal = (
        select_beads([record(signal)], VOXEL).beads[0].poisson.counts.size
        for signal in (widefield(shape, center, 1000), gaussians(shape, center, 4, 1000))
    )
    assert 5 * confocal < wide <= 700_000


@pytest.mark.parametrize(
    "options", [{"keep": ["ugly"]}, {"window": -1}, {"window": 0.1}, {"diameter": -1}]
)
def test_bad_options_are_named(options):
    counts = record(gaussians((40, 40), [(20, 20)], 4))
    with pytest.raises(InputError, match=next(iter(options))):
        select_beads([counts], 0.1, **options)


@pytest.mark.parametrize(
    ("name", "truth"),
    [
        ("simulated/paper.tif", (0.92, 0.255, 0.255)),
        ("simulated/sharp.tif", (0.605, 0.165, 0.165)),
        ("beads/widefield_dim.tif", None),
        ("beads/widefield_deep.tif", None),
        ("beads/processed_z_as_time.ome.tif", None),
    ],
)
def test_single_bead_samples_keep_their_whole_stack(data, name, truth):
    grey = read_stack(data / name, time_as_z=True).data
    selection = select_beads([to_counts(grey)], VOXEL, z_assumed=True)
    assert reasons(selection) == [None]
    assert selection.beads[0].grid.shape == grey.shape
    if truth:
        assert selection.fwhm == pytest.approx(truth, rel=0.05)
        assert selection.beads[0].background == pytest.approx(3.5, abs=0.1)


def test_measured_fields(data):
    confocal = to_counts(read_stack(data / "beads/confocal_4_beads.tif").data)
    assert reasons(select_beads([confocal], (0.125, 0.0225, 0.0225))) == [None] * 4
    astigmatic = to_counts(read_stack(data / "beads/astigmatic_field", time_as_z=True).data)
    selection = select_beads([astigmatic], (0.1, 0.0635, 0.0635))
    assert len(selection.beads) >= 6
    assert set(reasons(selection)) <= {None, *REASONS}
    assert selection.fwhm == pytest.approx((1.016, 0.411, 0.422), rel=0.15)
