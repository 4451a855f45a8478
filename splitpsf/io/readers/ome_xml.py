"""What OME-XML states about an image."""

from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from splitpsf.io.readers.base import Metadata
from splitpsf.io.units import in_micrometres, magnitude, unit_length

_SOURCE = "OME-XML"


def images(root: Element) -> list[Element]:
    """Return the images whose pixels lie in TIFF files."""
    found = [image for image in root.findall("{*}Image") if image.find("{*}Pixels") is not None]
    return [image for image in found if image.find("{*}Pixels/{*}TiffData") is not None] or found


def metadata_file(text: str) -> str | None:
    """Return the name of the file that a header points to in place of stating anything."""
    try:
        return _attributes(ElementTree.fromstring(text), "{*}BinaryOnly").get("MetadataFile")
    except ElementTree.ParseError:
        return None


def describe(metadata: Metadata, root: Element, image: Element, channel: int) -> None:
    """Record the voxel size, and the optics of one channel."""
    pixels = _attributes(image, "{*}Pixels")
    for axis in "zyx":
        key = f"PhysicalSize{axis.upper()}"
        size, unit = magnitude(pixels.get(key)), pixels.get(f"{key}Unit", "um")
        metadata.state_size(axis, size, unit, _SOURCE)
    metadata.forget_default_size()

    # PYME keeps the z step in an annotation of its own.
    if (sizes := root.find(".//{*}XMLAnnotation//{*}voxelsize")) is not None:
        unit = _attributes(sizes, "{*}units").get("value", "um")
        for axis in "zyx":
            value = _attributes(sizes, "{*}" + axis).get("value")
            metadata.state_size(axis, value, unit, "PYME annotation")
        metadata.forget_default_size()
    _positions(metadata, root, image, channel)
    _optics(metadata, root, image, channel)


def _positions(metadata: Metadata, root: Element, image: Element, channel: int) -> None:
    """Read the focus of a channel's planes at the first time."""
    planes = [each.attrib for each in image.findall("{*}Pixels/{*}Plane[@PositionZ]")]
    planes = [each for each in planes if int(each.get("TheT", 0)) == 0]
    # Some writers list the planes of one channel only.
    planes = [each for each in planes if int(each.get("TheC", 0)) == channel] or planes
    # Positions were in µm until the schema of 2015 gave them a unit, whose default is none.
    default = "um" if root.tag.partition("/OME/")[2][:4] in map(str, range(2003, 2015)) else None
    units = {each.get("PositionZUnit", default) for each in planes}
    try:
        found = {int(each.get("TheZ", 0)): float(each["PositionZ"]) for each in planes}
    except ValueError:
        return
    if len(units) != 1 or sorted(found) != list(range(len(found))):
        return
    unit = units.pop()
    metadata.state_positions([found[z] for z in sorted(found)], unit, "OME plane positions")
    if len(found) == 1 and (length := unit_length(unit)):
        metadata.focus = found[0] * length


def _optics(metadata: Metadata, root: Element, image: Element, channel: int) -> None:
    channels = [element.attrib for element in image.findall("{*}Pixels/{*}Channel")]
    metadata.channel_names = [each.get("Name") or each.get("Fluor", "") for each in channels]
    chosen = channels[channel] if channel < len(channels) else {}
    settings = _attributes(image, "{*}ObjectiveSettings")
    objectives = [element.attrib for element in root.findall("{*}Instrument/{*}Objective")]
    if len(objectives) > 1:
        objectives = [each for each in objectives if each.get("ID") == settings.get("ID")]
    metadata.state_optics(
        _SOURCE,
        wavelength=in_micrometres(
            chosen.get("EmissionWavelength"), chosen.get("EmissionWavelengthUnit", "nm")
        ),
        aperture=objectives[0].get("LensNA") if len(objectives) == 1 else None,
        index=settings.get("RefractiveIndex"),
        mode=chosen.get("AcquisitionMode"),
        bits=_attributes(image, "{*}Pixels").get("SignificantBits"),
    )


def _attributes(parent: Element, path: str) -> dict[str, str]:
    element = parent.find(path)
    return {} if element is None else element.attrib
