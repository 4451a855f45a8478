"""Sets written from the OME-TIFF specification, and the consortium's own samples."""

import itertools
import shutil

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from splitpsf.errors import InputError
from splitpsf.io import inspect_stack, read_frames, read_stack

# Series, T, C, Z, Y, X.
VALUES = np.random.default_rng(0).integers(1, 4096, (3, 2, 2, 3, 5, 6), dtype=np.uint16)


def document(body, uuid=None):
    own = f' UUID="urn:uuid:{uuid}"' if uuid else ""
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}"{own}>{body}</OME>'


def write_set(folder, home="each", split="S", order="ZCT", extra=("", "")):
    """Write a file for each place on the ``split`` axes, with the XML in ``home``."""
    files, images = {}, ""
    for series, values in enumerate(VALUES):
        entries = ""
        for t, c, z in np.ndindex(values.shape[:3]):
            place = dict(zip("STCZ", (series, t, c, z)))
            name = "f" + "".join(f"{axis}{place[axis]}" for axis in split)
            planes = files.setdefault(name, [])
            entries += (
                f'<TiffData FirstT="{t}" FirstC="{c}" FirstZ="{z}" IFD="{len(planes)}">'
                f'<UUID FileName="{name}.ome.tif">urn:uuid:{name}</UUID></TiffData>'
            )
            planes.append(values[t, c, z])
        images += (
            f'<Image Name="Pos{series}"><Pixels DimensionOrder="XY{order}" Type="uint16" SizeX="6"'
            f' SizeY="5" SizeZ="3" SizeC="2" SizeT="2" PhysicalSizeX="0.{series + 1}">{entries}'
            f"</Pixels>{extra[0]}</Image>"
        )
    images += extra[1]
    master = {"master": list(files)[-1], "companion": "set"}.get(home)
    target = "set.companion.ome" if home == "companion" else f"{master}.ome.tif"
    pointer = f'<BinaryOnly MetadataFile="{target}" UUID="urn:uuid:{master}"/>'
    if home == "companion":
        (folder / target).write_text(document(images, master))
    for name, planes in files.items():
        text = document(images if master in (None, name) else pointer, name)
        options = {"description": text, "metadata": None, "photometric": "minisblack"}
        tifffile.imwrite(folder / f"{name}.ome.tif", np.array(planes), **options)
    return sorted(folder.iterdir())


def check(path, series):
    for channel in range(2):
        frames = list(read_frames(path, series=series, channel=channel))
        assert_array_equal(frames, VALUES[series, :, channel])
    info = inspect_stack(path, series=series)
    assert (info.series_names, info.notes) == (("Pos0", "Pos1", "Pos2"), ())
    assert info.voxel_size[2] == (series + 1) / 10


@given(
    st.sampled_from(["each", "master", "companion"]),
    st.sampled_from(["S", "C", "Z", "SC", "ST", "SZ"]),
    st.permutations("ZCT"),
    st.integers(0, 99),
)
def test_every_series_from_any_member(tmp_path_factory, home, split, order, choice):
    folder = tmp_path_factory.mktemp("set")
    paths = [folder, *write_set(folder, home, split, "".join(order))]
    check(paths[choice % len(paths)], choice % 3)


@pytest.mark.parametrize("home", ["each", "master", "companion"])
def test_an_absent_position_does_not_renumber_the_others(tmp_path, home):
    write_set(tmp_path, home)
    (tmp_path / "fS1.ome.tif").unlink()
    check(tmp_path / "fS0.ome.tif", 2)
    with pytest.raises(InputError, match=r"missing with its file fS1\.ome\.tif"):
        read_stack(tmp_path / "fS0.ome.tif", series=1, channel=0, time=0)


@pytest.mark.parametrize("home", ["each", "master", "companion"])
def test_renamed_and_swapped_files_are_found_by_uuid(tmp_path, home):
    write_set(tmp_path, home)
    for old, new in [("fS2", "beads"), ("fS1", "x"), ("fS0", "fS1"), ("x", "fS0")]:
        (tmp_path / f"{old}.ome.tif").rename(tmp_path / f"{new}.ome.tif")
    for name, series in itertools.product(("beads", "fS0", "fS1"), range(3)):
        check(tmp_path / f"{name}.ome.tif", series)


def test_a_file_of_another_set_is_noted(tmp_path):
    write_set(tmp_path)
    tifffile.imwrite(tmp_path / "fS1.ome.tif", VALUES[0], photometric="minisblack")
    assert "another data set" in inspect_stack(tmp_path / "fS0.ome.tif", series=1).notes[0]


def test_a_cut_member_and_a_lost_companion_are_named(tmp_path):
    write_set(tmp_path, "companion")
    (tmp_path / "fS1.ome.tif").write_bytes((tmp_path / "fS1.ome.tif").read_bytes()[:900])
    with pytest.raises(InputError, match=r"fS1\.ome\.tif is truncated"):
        inspect_stack(tmp_path / "fS0.ome.tif", series=1)
    (tmp_path / "set.companion.ome").unlink()
    with pytest.raises(InputError, match=r"set\.companion\.ome, which is missing"):
        inspect_stack(tmp_path / "fS0.ome.tif")


def test_an_axis_folded_into_z_is_no_depth(tmp_path):
    modulo = (
        '<StructuredAnnotations><XMLAnnotation ID="m"><Value><Modulo><ModuloAlongZ Type="phase"'
        ' Start="0" End="2"/></Modulo></Value></XMLAnnotation></StructuredAnnotations>'
    )
    path = write_set(tmp_path, extra=('<AnnotationRef ID="m"/>', modulo))[0]
    assert_array_equal(read_stack(path, series=5, channel=1, time=0).data, VALUES[1, 0, 1, 2:])


def test_a_copy_is_read_and_not_the_file_that_its_header_names(tmp_path):
    body = (
        '<Image><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="6" SizeY="5" SizeZ="3"'
        ' SizeC="1" SizeT="1"><TiffData><UUID FileName="0.tif">a</UUID></TiffData></Pixels></Image>'
    )
    options = {"description": document(body), "metadata": None, "photometric": "minisblack"}
    for number in range(2):
        tifffile.imwrite(tmp_path / f"{number}.tif", VALUES[number, 0, 0], **options)
    assert_array_equal(read_stack(tmp_path / "1.tif").data, VALUES[1, 0, 0])


@pytest.mark.parametrize("name", ["ome_master", "ome_companion"])
def test_the_consortiums_samples(data, tmp_path, name):
    folder = data / "formats" / name
    planes = [tifffile.imread(file, key=0) for file in sorted(folder.glob("*.tiff"))]
    for path in (folder, *folder.iterdir()):
        stack = read_stack(path)
        assert_array_equal(stack.data, planes)
        assert (stack.info.voxel_size, stack.info.z_assumed) == ((None, None, None), False)
    alone = read_stack(shutil.copy(folder / "multifile-Z3.ome.tiff", tmp_path))
    assert_array_equal(alone.data, planes[2:3])
    assert any("which is missing" in note for note in alone.info.notes)
