"""Every image gives the same pixels by every way out, and the attributes that go with them describe them.

The right pixels of an installed file are those that DCMTK decodes, or GDCM for JPEG 2000. Those of a built one are
what it was built from. DCMTK renders the grey ones, and pydicom looks up palettes.
"""

import subprocess
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import Dataset, uid
from pydicom.pixels import apply_color_lut, apply_modality_lut, convert_color_space, pixel_array, unpack_bits

from tests.support import corpus, dcmtk, encoded
from tests.support.dicomweb import AS_STORED, OCTETS, Service, file_of, path_of
from tests.support.objects import EXPLICIT, IMPLICIT, new_uid, save, to_bytes
from tests.support.peer import MOVE
from tests.support.phantoms import phantom, pixels
from tests.support.waiting import free_port
from tests.support.web import Web

NOT_COMPARED = {
    "MR_truncated.dcm": "cut off, and so refused",
    "emri_small_jpeg_2k_lossless_too_short.dcm": "cut off, and so refused",
    "JPEG2000-embedded-sequence-delimiter.dcm": "its code stream is broken on purpose",
    "charset_files/chrJapMulti.dcm": "no Pixel Data",
    "charset_files/chrJapMultiExplicitIR6.dcm": "no Pixel Data",
    "charset_files/chrKoreanMulti.dcm": "no Pixel Data",
}
# Files that DCMTK misreads or refuses, and others with the same pixels.
TWINS = {
    "badVR.dcm": "rtdose_1frame.dcm",  # Its Number of Frames is 1A.
    "rtdose_expb.dcm": "rtdose.dcm",  # These two have each cell turned whole, and not word by word.
    "rtdose_expb_1frame.dcm": "rtdose_1frame.dcm",
}
IN_IMPLICIT_VR = "SC_rgb_jpeg.dcm"  # Although it is compressed. GDCM reads it.
IMAGES = corpus.images()
COMPARED = [name for name in IMAGES if name not in NOT_COMPARED]
BATCHES = 4

# The mean difference allowed, in stored values, where a codec is lossy or colour is converted. Otherwise it is 0.
BETWEEN_DECODERS = 1
FROM_THE_ORIGINAL = 2

PIXEL_MODULE = ("Rows", "Columns", "SamplesPerPixel", "BitsAllocated", "BitsStored", "HighBit", "PixelRepresentation")
SPACINGS = ("PixelSpacing", "ImagerPixelSpacing", "NominalScannedPixelSpacing", "PixelAspectRatio")


@dataclass
class Case:
    stored: Dataset  # Its attributes, at least.
    right: Path  # The same image, uncompressed.
    tolerance: float
    is_lossy: bool


@pytest.fixture(scope="module")
def service(shared):
    yield Service(web := Web(shared))
    web.stop()


@pytest.fixture
def study():
    uids = {"StudyInstanceUID": new_uid(), "SeriesInstanceUID": new_uid()}
    return uids | {
        "PatientID": "PIXELS",
        "PatientName": "Pixels",
        "IssuerOfPatientID": "",
        "PatientBirthDate": "",
        "PatientSex": "",
    }


def decoded_by_another(path, target):
    syntax = pydicom.dcmread(path, force=True, stop_before_pixels=True).file_meta.get("TransferSyntaxUID", IMPLICIT)
    if "JPEG 2000" in syntax.name or path.name == IN_IMPLICIT_VR:
        subprocess.run(["gdcmconv", "--raw", path, target], check=True, capture_output=True)
    else:
        tools = {"RLE": "dcmdrle", "JPEG": "dcmdjpeg", "JPEG-LS": "dcmdjpls"}
        dcmtk.run(tools.get(syntax.name.split()[0], "dcmconv"), "+te", path, target)
    return target


def test_every_installed_image_is_compared_or_named():
    assert {*NOT_COMPARED, *TWINS} <= IMAGES.keys() and len(COMPARED) >= 170


@pytest.mark.parametrize("batch", range(BATCHES))
def test_an_installed_image_has_the_same_pixels_by_every_way_out(service, study, batch, tmp_path):
    cases = {}
    for number, name in enumerate(COMPARED[batch::BATCHES]):
        read = pydicom.dcmread(IMAGES[name], force=True)
        syntax = read.file_meta.get("TransferSyntaxUID", IMPLICIT)
        read.update(study | {"SOPInstanceUID": new_uid()})  # Many share their UIDs, and some have none.
        read.setdefault("SOPClassUID", uid.SecondaryCaptureImageStorage)
        for key in SPACINGS:  # We would stretch the picture to square pixels, and DCMTK would not.
            read.pop(key, None)
        service.store(file_of(read, syntax, to_bytes(read, IMPLICIT) if name == IN_IMPLICIT_VR else None))
        del read.PixelData
        is_lossy = syntax in (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless, uid.JPEG2000)
        right = decoded_by_another(IMAGES[TWINS.get(name, name)], tmp_path / f"right{number}")
        cases[name] = Case(read, right, BETWEEN_DECODERS * is_lossy, is_lossy)
    assert faults(service, study, cases, tmp_path) == ""


def test_a_built_image_has_the_same_pixels_by_every_way_out(service, study, tmp_path):
    cases = {}
    for number, (name, one) in enumerate(encoded.cases(tmp_path).items()):
        one.instance.update(study | {"SOPInstanceUID": new_uid()})
        service.store(file_of(one.instance, one.syntax, one.data))
        tolerance = FROM_THE_ORIGINAL * (one.is_lossy or one.is_rounded)
        cases[name] = Case(one.instance, save(one.original, tmp_path / f"right{number}"), tolerance, one.is_lossy)
    assert faults(service, study, cases, tmp_path) == ""


def test_zeros_for_the_delimiter_are_kept_but_mended_for_dcmtk_which_refuses_them(service, study, tmp_path):
    frames = [encoded.j2k(pixels())]
    one = encoded.encoded(phantom(**study), uid.JPEG2000Lossless, frames, rewrite=encoded.with_zeros(8))
    service.store(file_of(one.instance, one.syntax, one.data))
    assert service.parts(path_of(one.instance), AS_STORED)[0].content.endswith(one.data)
    (sent,) = moved(service.archive, study, tmp_path / "moved", "+xv").values()
    (written,) = exported(service.archive, study, tmp_path / "exported", "--profile", "general-j2k").values()
    assert pydicom.dcmread(sent).PixelData == pydicom.dcmread(written).PixelData == one.instance.PixelData


def faults(service, study, cases, folder):
    """Take a stored study out by every way, and name each image and way that is wrong."""
    files = {"C-MOVE": moved(service.archive, study, folder / "moved")}
    files["export"] = exported(service.archive, study, folder / "exported")
    found = []
    for name, case in cases.items():
        right = pydicom.dcmread(case.right)
        cells = cells_of(right)
        checks = [(way, check_file, paths.get(case.stored.SOPInstanceUID)) for way, paths in files.items()]
        checks += [("frames", check_frames, service), ("rendered", check_rendered, service)]
        for way, check, source in checks:
            try:
                check(source, case, right, cells)
            except (AssertionError, ValueError) as error:
                found.append(f"{name}, {way}: {str(error).splitlines()[0]}")
    return "\n".join(found)


def by_uid(paths):
    return {pydicom.dcmread(one, specific_tags=["SOPInstanceUID"]).SOPInstanceUID: one for one in paths}


def moved(archive, study, folder, preference="+xi"):
    folder.mkdir()
    archive.run("station", "add", "DEST", "127.0.0.1", port := free_port())
    with dcmtk.storescp(port, preference, "--promiscuous", "-od", folder), archive.peer(MOVE) as peer:
        peer.move("DEST", "STUDY", StudyInstanceUID=study["StudyInstanceUID"])
    return by_uid(folder.iterdir())


def exported(archive, study, folder, *options):
    print(*archive.try_run("export", study["StudyInstanceUID"], folder, *options))  # Shown if the test fails.
    return by_uid(one for one in (folder / "DICOM").rglob("*") if one.is_file())


def cells_of(image):
    """Frames by rows by columns by samples, with colour in RGB."""
    try:
        count = int(image.get("NumberOfFrames") or 1)
    except ValueError:
        count = image.NumberOfFrames = 1
    return pixel_array(image).reshape(-1, image.Rows, image.Columns, image.SamplesPerPixel)[:count]


def check_same(ours, right, tolerance):
    assert ours.shape == right.shape, f"the shape is {ours.shape}"
    if not np.array_equal(ours, right):
        mean = np.mean([np.abs(np.subtract(*pair, dtype=np.float64)).mean() for pair in zip(ours, right, strict=True)])
        assert mean <= tolerance, f"the pixels differ by {mean:.3f}"


def check_file(path, case, right, cells):
    assert path, "it did not come"
    ours = pydicom.dcmread(path)
    assert ours.file_meta.TransferSyntaxUID in (IMPLICIT, EXPLICIT), "it is not converted"
    for key in PIXEL_MODULE:
        assert ours[key].value == case.stored[key].value, f"{key} has changed"
    colours = ("RGB", "YBR_FULL", "YBR_FULL_422") if ours.SamplesPerPixel == 3 else (right.PhotometricInterpretation,)
    assert ours.PhotometricInterpretation in colours, f"it is labelled {ours.PhotometricInterpretation}"
    lossy = "01" if case.is_lossy else case.stored.get("LossyImageCompression")
    assert ours.get("LossyImageCompression") == lossy, f"Lossy Image Compression is not {lossy}"
    check_same(cells_of(ours), cells, case.tolerance)


def check_frames(service, case, right, cells):
    """Read the first and the last frame as a viewer does, by the metadata alone."""
    path, numbers = path_of(case.stored), sorted({1, len(cells)})
    (model,) = service.get(f"{path}/metadata").json()
    described = Dataset.from_json({tag: value for tag, value in model.items() if "00280002" <= tag <= "00280103"})
    parts = service.parts(f"{path}/frames/{','.join(map(str, numbers))}", OCTETS)
    for number, part in zip(numbers, parts, strict=True):
        check_same(frame_of(described, part.content), cells[number - 1], case.tolerance)
    if cells.nbytes < 100_000 and described.BitsAllocated > 1:
        bulk = service.get(f"{path}/bulk/7FE00010", "application/octet-stream").content
        size = len(parts[-1].content)
        assert bulk[(len(cells) - 1) * size :][:size] == parts[-1].content, "the bulk data has other pixels"


def frame_of(described, data):
    shape, colour = (described.Rows, described.Columns, described.SamplesPerPixel), described.PhotometricInterpretation
    if described.BitsAllocated == 1:
        return unpack_bits(data)[: np.prod(shape)].reshape(shape)
    cells = np.frombuffer(data, f"<{'ui'[described.PixelRepresentation]}{described.BitsAllocated // 8}")
    cells = cells << (spare := described.BitsAllocated - described.BitsStored) >> spare
    if colour.endswith("_422"):
        cells = cells.reshape(-1, 4)[:, [0, 2, 3, 1, 2, 3]]
    elif described.get("PlanarConfiguration"):
        cells = cells.reshape(shape[2], -1).T
    cells = cells.reshape(shape)
    if colour.startswith("YBR_PARTIAL"):
        cells = np.rint((cells - [16.0, 128, 128]) * 255 / [219, 224, 224] + [0, 128, 128]).clip(0, 255).astype("u1")
    return convert_color_space(cells, "YBR_FULL", "RGB") if colour.startswith(("YBR_FULL", "YBR_PARTIAL")) else cells


def check_rendered(service, case, right, cells):
    """Compare the last frame in 8 bits, grey through a window that spans its values."""
    window, last = {}, cells[-1]
    if right.PhotometricInterpretation.startswith("MONOCHROME"):
        values = apply_modality_lut(last[::7, ::7], right).astype(np.float64)
        centre, width = (values.min() + values.max() + 1) / 2, np.ptp(values) + 1
        window, target = {"window": f"{centre},{width}"}, case.right.with_suffix(".pgm")
        dcmtk.run("dcmj2pnm", "--no-overlays", "+F", len(cells), "+Ww", centre, width, case.right, target)
        theirs = np.asarray(Image.open(target))
    else:
        colours = apply_color_lut(last[..., 0], right) if right.SamplesPerPixel == 1 else last
        theirs = colours >> 8 * (colours.itemsize - 1)
    ours = np.asarray(service.picture(f"{path_of(case.stored)}/frames/{len(cells)}/rendered", **window))
    assert ours.shape == theirs.shape, f"the shape is {ours.shape}"
    difference = np.abs(ours.astype(np.int16) - theirs.astype(np.int16))
    worst = difference.mean() if case.tolerance else difference.max()
    assert worst <= case.tolerance + 1, f"the picture differs by {worst:.3f}"  # We round to 8 bits; they cut off.
