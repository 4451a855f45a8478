import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, special

from splitpsf.camera.counts import to_counts
from splitpsf.errors import InputError
from splitpsf.optics.camera import Camera

SHAPE = (33, 56, 56)


def born_wolf(fwhm=4.0, axial=5.0, shape=SHAPE, shift=(0.2, 0.1, -0.3)):
    """A paraxial PSF of peak 1, with widths in voxels."""
    z, y, x = (np.arange(n) - n // 2 - s for n, s in zip(shape, shift))
    radius = np.hypot(y[:, None], x) * 3.233 / fwhm
    radii = np.linspace(0, radius.max(), 1000)
    nodes, weights = np.polynomial.legendre.leggauss(100)
    pupil = (nodes + 1) / 2
    phase = np.exp(0.5j * np.outer(z * 11.13 / axial, pupil**2))
    profiles = np.abs((phase * pupil * weights) @ special.j0(np.outer(pupil, radii))) ** 2
    return np.array([np.interp(radius, radii, profile) for profile in profiles])


def gaussian(fwhm, shape=SHAPE, shift=(0, 0, 0)):
    axes = np.ix_(*(np.arange(n) - n // 2 - s for n, s in zip(shape, shift)))
    return 0.5 ** (4 * sum(axis**2 for axis in axes) / fwhm**2)


def record(mean, gain=2.0, offset=100.0, read=1.0, seed=0):
    rng = np.random.default_rng(seed)
    return np.round(offset + gain * (rng.poisson(mean) + rng.normal(0, read, mean.shape)))


def says(counts, words):
    return any(words in note for note in counts.notes)


def reduced_chi_square(counts, mean_grey):
    mean = counts.camera.to_photons(mean_grey)
    return np.mean((counts.camera.to_photons(counts.grey) - mean) ** 2 / mean)


@pytest.fixture(scope="module")
def mean():
    return 10 + 1500 * born_wolf()


@pytest.fixture
def raw(mean):
    return record(mean).astype(np.uint16)


@pytest.mark.parametrize(
    ("gain", "read", "background", "peak", "fwhm"),
    [
        (0.3, 3, 20, 5000, 4),
        (50, 0, 0.3, 200, 6),
        (2, 1, 0.3, 20_000, 2),
        (7, 2, 500, 20_000, 3),
        (4, 0, 2, 20, 12),
        (1.4, 1.5, 5, 2000, 2),
    ],
)
def test_gain_and_background_variance(gain, read, background, peak, fwhm):
    mean = background + peak * born_wolf(fwhm, 1.5 * fwhm)
    counts = to_counts(record(mean, gain, read=read))
    assert counts.camera.gain == pytest.approx(gain, rel=0.1)
    assert reduced_chi_square(counts, 100 + gain * mean) == pytest.approx(1, abs=0.06)
    assert counts.trusted and counts.estimated and counts.valid.all()


@pytest.mark.parametrize("kind", ["slope", "drift", "offset drift", "stripes"])
def test_background_structure_is_not_noise(mean, kind):
    rng = np.random.default_rng(1)
    light = {"slope": np.linspace(0, 20, 56), "drift": rng.uniform(0, 6, (33, 1, 1))}
    electronic = {
        "offset drift": rng.normal(0, 1, (33, 1, 1)),
        "stripes": rng.normal(0, 3, 56) + rng.normal(0, 3, (33, 56, 1)),
    }
    counts = to_counts(record(mean + light.get(kind, 0), offset=100 + electronic.get(kind, 0)))
    assert counts.camera.gain == pytest.approx(2, rel=0.1)
    assert counts.trusted and counts.valid.all()


@pytest.mark.parametrize(
    "shape", [(20_000,), (128, 128), (1, 128, 128), (128, 1, 128), (2, 99, 99)]
)
def test_lines_and_planes(shape):
    counts = to_counts(record(10 + 500 * gaussian(max(shape) / 4, shape)))
    assert counts.camera.gain == pytest.approx(2, rel=0.1)
    assert counts.photons().shape == counts.valid.shape == shape


def test_a_large_field_is_sampled_at_its_bead(mean):
    field = np.full((33, 300, 300), 10.0)
    field[:, 200:256, 30:86] = mean
    assert to_counts(record(field).astype("u2")).camera.gain == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize(
    "convert",
    [
        lambda raw: raw.astype(np.int16) - 130,
        lambda raw: ((raw - raw.min()) / np.ptp(raw)).astype(np.float32),
        lambda raw: (raw << 4).astype(">u2"),
        lambda raw: raw * 1e-20,
    ],
)
@pytest.mark.parametrize("camera", [(3.0, 100, 1.0), (1.0, 0, 0.0)])
def test_rescaling_changes_neither_photons_nor_masks(convert, camera):
    ceiling = 1365 * camera[0]
    raw = np.minimum(record(2 + 3000 * born_wolf(), *camera), ceiling).astype(np.uint16)
    raw[3, 5, 7] = 900
    raw[:, 40, 9] += 200
    first, second = to_counts(raw), to_counts(convert(raw))
    assert first.saturated.any() and not first.valid[3, 5, 7]
    np.testing.assert_array_equal(first.valid, second.valid)
    np.testing.assert_array_equal(first.saturated, second.saturated)
    np.testing.assert_allclose(first.photons(), second.photons(), rtol=2e-3, atol=0.01)


@pytest.mark.parametrize("background", [0.3, 3.5, 500])
def test_photon_counts_are_recognised(background):
    counts = to_counts(record(background + 8000 * born_wolf(), 1, 0, 0))
    assert counts.camera == Camera(0, 1)
    assert counts.notes == ()


def test_given_values_are_used(raw):
    counts = to_counts(raw, offset=100, gain=2)
    assert (counts.camera, counts.estimated, counts.notes) == (Camera(100, 2), False, ())
    assert counts.grey is raw
    np.testing.assert_array_equal(counts.photons(), np.maximum(raw / 2 - 50, 0))
    assert to_counts(raw, gain=2).camera.offset == pytest.approx(98, abs=0.6)
    assert to_counts(raw, offset=100).camera.gain == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("gain", [0.5, 8])
def test_a_wrong_gain_is_used_and_noted(raw, gain):
    counts = to_counts(raw, gain=gain)
    assert counts.camera.gain == gain and says(counts, "noise suggests")


def test_a_forgotten_offset_is_noted(raw):
    counts = to_counts(raw, offset=0)
    assert counts.camera.offset == 0 and says(counts, "too quiet")


@pytest.mark.parametrize("size", [3, (1, 3, 3)])
def test_median_filtered_data_are_not_trusted(size):
    raw = record(10 + 1500 * gaussian(5))
    assert not to_counts(ndimage.median_filter(raw, size)).trusted


@pytest.mark.parametrize("gain", [None, 2])
def test_read_noise_on_a_dark_background_is_absorbed(gain):
    counts = to_counts(record(0.5 + 2000 * born_wolf(), read=3), offset=100, gain=gain)
    assert counts.camera.offset == 100 and says(counts, "read noise")
    assert counts.read_variance == pytest.approx(9, rel=0.15)
    corner = counts.photons(np.s_[10:23, :12, :12])
    assert corner.var() == pytest.approx(corner.mean(), rel=0.1)


def test_a_flat_field_admits_that_it_hides_the_gain():
    counts = to_counts(record(np.full(SHAPE, 50.0), offset=300))
    assert not counts.trusted and says(counts, "too little contrast")
    assert reduced_chi_square(counts, 400) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("floor", [112, 120, 135])
def test_clipped_data(raw, floor):
    counts = to_counts(np.maximum(raw, floor))
    assert not counts.trusted and says(counts, "clipped")
    assert counts.camera.gain == pytest.approx(2, rel=0.2)
    assert counts.background > 0


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("sigma", [0.5, 1, 2, (0, 1, 1), (1, 0, 0)])
def test_smoothed_data_are_weighed_by_their_real_noise(mean, sigma, rounded):
    grey = ndimage.gaussian_filter(record(mean, 8), sigma)
    counts = to_counts(grey.round() if rounded else grey)
    assert not counts.trusted and says(counts, "smoothed")
    assert 0.25 < reduced_chi_square(counts, ndimage.gaussian_filter(100 + 8 * mean, sigma)) < 4
    assert counts.photons().min() > 0 and counts.valid.all()


@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("bead", [born_wolf(), gaussian(4, shift=(0.5, 0.5, 0.5)), gaussian(2)])
def test_noise_free_data(bead, rounded):
    grey = 3 + 500 * bead
    counts = to_counts(grey.round() if rounded else grey)
    assert not counts.trusted and counts.notes and counts.valid.all()
    assert counts.background > 0 and 100 < counts.photons().max() < 2e5


@pytest.mark.parametrize("ceiling", [255, 1023, 1700])
def test_saturation(raw, ceiling):
    counts = to_counts(np.minimum(raw, ceiling))
    np.testing.assert_array_equal(counts.saturated, raw >= ceiling)
    np.testing.assert_array_equal(counts.valid, raw < ceiling)
    assert counts.photons().max() == counts.camera.to_photons(ceiling)
    assert counts.camera.gain == pytest.approx(2, rel=0.1)


def test_hot_voxels_at_the_ceiling_are_not_saturation(raw):
    raw[:, 4, 4] = raw[5, 40, 40] = 65535
    counts = to_counts(raw)
    assert not counts.saturated.any()
    np.testing.assert_array_equal(counts.valid, raw < 65535)


def test_defects_are_masked_and_filled(raw, mean):
    grey = raw.astype(np.float32)
    grey[7, 9, 11] += 200
    grey[16, 28, 34] += 3000
    grey[0, 0, 0] += 5000
    grey[20, 45, 20:22] += 900
    grey[:, 50, 3] += 60
    grey[:, 30, 33] += 400
    grey[:, 8, 44] = 0
    grey[2, 3, 4], grey[9, 9, 40], grey[30, 5:9, 5:9] = np.inf, -np.inf, np.nan
    before = grey.copy()
    counts = to_counts(grey)
    np.testing.assert_array_equal(grey, before)
    np.testing.assert_array_equal(counts.valid, grey == raw)
    assert counts.camera.gain == pytest.approx(2, rel=0.1)
    assert np.abs(counts.photons() - mean)[~counts.valid].max() < 50


def test_padding_is_left_out(raw):
    raw[:, :, :6] = 0
    counts = to_counts(raw)
    np.testing.assert_array_equal(counts.valid, raw > 0)
    assert counts.trusted and counts.camera.gain == pytest.approx(2, rel=0.1)


@given(
    fwhm=st.floats(1.5, 3),
    peak=st.sampled_from([20, 300, 20_000]),
    background=st.sampled_from([0.3, 5, 500]),
    planes=st.sampled_from([1, 3, 15]),
    shift=st.tuples(*[st.floats(-0.5, 0.5)] * 3),
    airy=st.booleans(),
)
def test_sharp_beads_are_not_defects(fwhm, peak, background, planes, shift, airy):
    shape = (planes, 32, 32)
    bead = born_wolf(fwhm, 3, shape, shift) if airy else gaussian(fwhm, shape, shift)
    assert to_counts(record(background + peak * bead)).valid.all()


@settings(max_examples=60)
@given(
    shape=st.lists(st.integers(1, 9), min_size=1, max_size=3),
    dtype=st.sampled_from(["u1", "i2", "i8", "f2", "f4"]),
    level=st.sampled_from([0.01, 1, 50]),
    region=st.slices(9),
    seed=st.integers(0, 99),
)
def test_any_small_array_gives_usable_photons(shape, dtype, level, region, seed):
    rng = np.random.default_rng(seed)
    grey = rng.poisson(level, (shape[0] + 2, *shape[1:])).astype(dtype)
    if dtype[0] == "f":
        grey[rng.random(grey.shape) < 0.1] = np.nan
    grey.flat[:2] = 0, 3
    counts = to_counts(grey)
    photons = counts.photons()
    assert np.isfinite(photons).all() and photons.min() >= 0
    part = counts.photons((region,), np.float32)
    assert part.dtype == np.float32
    np.testing.assert_allclose(part, photons[region], rtol=1e-5)


@pytest.mark.parametrize(
    ("grey", "options", "words"),
    [
        (np.full((4, 4), 7), {}, "constant"),
        (np.array([1, np.nan, 1]), {"offset": 0, "gain": 1}, "constant"),
        (np.full((4, 4), np.nan), {}, "only NaN"),
        (np.ones((2, 2, 2, 2)), {}, "1 to 3 axes"),
        (np.ones((0, 3)), {}, "some voxels"),
        (np.arange(4) * 1j, {}, "real"),
        (np.arange(4), {"gain": -1}, "gain"),
        (np.arange(4), {"offset": np.nan}, "offset"),
        (np.arange(4), {"significant_bits": 0}, "significant_bits"),
    ],
)
def test_bad_input(grey, options, words):
    with pytest.raises(InputError, match=words):
        to_counts(grey, **options)


@pytest.mark.parametrize("name", ["paper", "sharp"])
def test_simulated_samples(data, name):
    counts = to_counts(tifffile.imread(data / "simulated" / f"{name}.tif"))
    assert (counts.camera, counts.notes) == (Camera(0, 1), ())


@pytest.mark.parametrize(("name", "gain", "offset"), [("dim", 2.46, 96.8), ("deep", 3.86, 82.4)])
def test_widefield_samples(data, name, gain, offset):
    counts = to_counts(tifffile.imread(data / "beads" / f"widefield_{name}.tif"))
    assert counts.trusted and counts.valid.mean() > 0.999
    assert counts.camera.gain == pytest.approx(gain, rel=0.1)
    assert counts.camera.offset == pytest.approx(offset, abs=gain)


@pytest.mark.parametrize(
    ("name", "words"), [("confocal_4_beads", "clipped"), ("processed_z_as_time.ome", "smoothed")]
)
def test_processed_samples(data, name, words):
    counts = to_counts(tifffile.imread(data / "beads" / f"{name}.tif"))
    assert not counts.trusted and says(counts, words)
    assert counts.photons().min() > 0 and counts.valid.all()
