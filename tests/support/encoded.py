"""Images in the encodings that equipment sends and the corpus lacks, each with the pixels that it stands for."""

import copy
import io
import struct
import zlib
from dataclasses import dataclass

import imagecodecs
import numpy as np
import pydicom
from PIL import Image
from pydicom import uid
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import convert_color_space, pack_bits

from tests.support import dcmtk
from tests.support.objects import BIG, EXPLICIT, save, to_bytes
from tests.support.phantoms import phantom, pixels

DELIMITER = b"\xfe\xff\xdd\xe0\0\0\0\0"
RGB = pixels(8, 8, samples=3)
YBR = convert_color_space(RGB, "RGB", "YBR_FULL")
PARTIAL = np.rint((YBR - [0.0, 128, 128]) * [219, 224, 224] / 255 + [16, 128, 128]).astype(np.uint8)


@dataclass
class Encoded:
    instance: pydicom.Dataset
    syntax: str
    original: pydicom.Dataset  # In Explicit VR Little Endian.
    is_lossy: bool = False
    is_rounded: bool = False  # Lossless, but in another colour model than the original.
    rewrite: object = bytes  # Applied to the data set's bytes, for what pydicom will not write.

    @property
    def data(self):
        return self.rewrite(
            to_bytes(self.instance, self.syntax if self.syntax in uid.UncompressedTransferSyntaxes else EXPLICIT)
        )


def encoded(original, syntax, frames, fragments_per_frame=1, has_table=True, declared=None, **options):
    instance = copy.deepcopy(original)
    instance.update(declared or {})
    instance.PixelData = encapsulate(list(map(bytes, frames)), fragments_per_frame, has_table)
    instance["PixelData"].VR, instance["PixelData"].is_undefined_length = "OB", True
    return Encoded(instance, syntax, original, **options)


def by_pillow(cells, kind, mode=None, **options):
    picture = Image.frombytes(mode, cells.shape[1::-1], cells.tobytes()) if mode else Image.fromarray(cells)
    picture.save(stream := io.BytesIO(), kind, **options)
    return stream.getvalue()


def j2k(cells, **options):
    return imagecodecs.jpeg2k_encode(cells, **{"codecformat": "j2k", "reversible": True, "mct": False} | options)


def colour(syntax, stream, interpretation, planar=0, **options):
    declared = {"PhotometricInterpretation": interpretation, "PlanarConfiguration": planar}
    return encoded(phantom(8, 8, colour="RGB"), syntax, [stream], declared=declared, **options)


def by_dcmtk(folder, original, tool, *flags, declared=None, **options):
    """With no word in the data set of how it was compressed."""
    dcmtk.run(tool, *flags, save(original, folder / "plain"), folder / "compressed")
    read = pydicom.dcmread(folder / "compressed")
    frames = generate_frames(read.PixelData, number_of_frames=read.get("NumberOfFrames", 1))
    declared = {"PhotometricInterpretation": read.PhotometricInterpretation} | (declared or {})
    return encoded(original, read.file_meta.TransferSyntaxUID, frames, declared=declared, **options)


def big_endian(bits, vr, word_bytes, **values):
    """Its first frame is blank, and so tells nothing of the byte order."""
    original, cells = phantom(bits, bits, frames=3, **values), pixels(bits - 4, bits, frames=3)
    cells[0] = 0
    original.PixelData = cells.tobytes()
    instance = copy.deepcopy(original)
    instance.add_new("PixelData", vr, cells.view(f"<u{word_bytes}").byteswap().tobytes())
    return Encoded(instance, BIG, original)


def segmentation(syntax, encode):
    """Its frames do not end at a byte."""
    masks = (pixels(8, 8, frames=3, size=35) > 100).astype(np.uint8)
    bits = {"BitsAllocated": 1, "BitsStored": 1, "HighBit": 0, "PixelData": pack_bits(masks)}
    return encoded(phantom(8, 8, frames=3, size=35, **bits), syntax, map(encode, masks))


def with_length(data):
    """Give encapsulated Pixel Data a defined length in the place of its delimiter, and put an element after it."""
    head, items = data.removesuffix(DELIMITER).split(b"OB\0\0\xff\xff\xff\xff")
    return head + b"OB\0\0" + struct.pack("<L", len(items)) + items + b"\xfc\xff\xfc\xffOB\0\0\2\0\0\0\0\0"


def with_zeros(count):
    return lambda data: data.removesuffix(DELIMITER) + bytes(count)


def deflated(data):
    return zlib.compress(data, wbits=-zlib.MAX_WBITS)


def cases(folder):
    lossless, lossy, baseline = uid.JPEG2000Lossless, uid.JPEG2000, uid.JPEGBaseline8Bit
    grey, several = pixels(), [j2k(one, bitspersample=12) for one in pixels(frames=3)]
    planes = {"PlanarConfiguration": 1}
    transformed = by_pillow(RGB, "JPEG2000", no_jp2=True, mct=1)
    sycc = j2k(YBR, codecformat="jp2", colorspace="SYCC")
    ybr_jpeg = by_pillow(RGB, "JPEG", quality=98, subsampling="4:2:2")
    unlabelled_jpeg = ybr_jpeg[:2] + ybr_jpeg[20:]  # Without its JFIF segment.
    inverse = {"PresentationLUTShape": "INVERSE"}
    found = {
        "J2K, RCT, said to be in planes": colour(lossless, transformed, "YBR_RCT", planar=1),
        "J2K, RGB, said to be in planes": colour(lossless, j2k(RGB), "RGB", planar=1),
        "J2K, RCT, said to be YBR_FULL": colour(lossless, transformed, "YBR_FULL", is_rounded=True),
        "J2K, YBR_FULL": colour(lossless, j2k(YBR), "YBR_FULL", is_rounded=True),
        "JP2, sYCC": colour(lossless, sycc, "YBR_FULL", is_rounded=True),
        "JP2, sYCC, said to be RGB": colour(lossless, sycc, "RGB", is_rounded=True),
        "JP2, sRGB": colour(lossless, by_pillow(RGB, "JPEG2000"), "RGB"),
        "HTJ2K, said to be in planes": colour(
            uid.HTJ2KLossless, imagecodecs.htj2k_encode(RGB, reversible=True), "YBR_RCT", planar=1
        ),
        "J2K, irreversible": colour(
            lossy, by_pillow(RGB, "JPEG2000", no_jp2=True, mct=1, irreversible=True), "YBR_ICT", is_lossy=True
        ),
        "J2K, irreversible, said to be lossless": colour(
            lossless, by_pillow(RGB, "JPEG2000", no_jp2=True, irreversible=True), "RGB", is_lossy=True
        ),
        "J2K, reversible but cut short": colour(
            lossy, by_pillow(RGB, "JPEG2000", no_jp2=True, quality_layers=[6]), "RGB", is_lossy=True
        ),
        "J2K, whole, in the syntax that allows loss": colour(lossy, transformed, "YBR_RCT"),
        "J2K, 1 bit": segmentation(lossless, lambda mask: j2k(mask, bitspersample=1)),
        "J2K, 1 bit coded in 8": segmentation(lossless, lambda mask: j2k(mask * 255)),
        "J2K, less deep than Bits Allocated": encoded(phantom(8, 16), lossless, [j2k(pixels(8, 8))]),
        "J2K, in several fragments with no table": encoded(phantom(frames=3), lossless, several, 3, False),
        "J2K, said to be JPEG-LS": encoded(phantom(), uid.JPEGLSLossless, [j2k(grey, bitspersample=12)]),
        "zeros for the delimiter": encoded(phantom(), lossless, [j2k(grey)], rewrite=with_zeros(8)),
        "zeros for the delimiter, with a table": encoded(phantom(frames=3), lossless, several, rewrite=with_zeros(64)),
        "zeros for the delimiter, with no table": encoded(
            phantom(frames=3), lossless, several, 2, False, rewrite=with_zeros(4)
        ),
        "fragments of a defined length": encoded(phantom(frames=3), lossless, several, rewrite=with_length),
        "JPEG, YBR_FULL, said to be in planes": colour(baseline, ybr_jpeg, "YBR_FULL", planar=1, is_lossy=True),
        "JPEG, JFIF, said to be RGB": colour(baseline, ybr_jpeg, "RGB", is_lossy=True),
        "JPEG, subsampled, said to be RGB": colour(baseline, unlabelled_jpeg, "RGB", is_lossy=True),
        "JPEG, RGB, said to be YBR": colour(
            baseline, by_pillow(RGB, "JPEG", quality=98, keep_rgb=True), "YBR_FULL_422", is_lossy=True
        ),
        "JPEG, YBR_PARTIAL_422": colour(
            baseline, by_pillow(PARTIAL, "JPEG", "YCbCr", quality=98, subsampling=1), "YBR_PARTIAL_422", is_lossy=True
        ),
        "JPEG-LS, YBR_PARTIAL_422": colour(
            uid.JPEGLSLossless, imagecodecs.jpegls_encode(PARTIAL), "YBR_PARTIAL_422", is_rounded=True
        ),
        "JPEG-LS, 1 bit": segmentation(uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        "JPEG-LS, lossless, in the syntax that allows loss": encoded(
            phantom(), uid.JPEGLSNearLossless, [imagecodecs.jpegls_encode(grey)]
        ),
        "deflated frames, 1 bit": segmentation("1.2.840.10008.1.2.8.1", lambda mask: deflated(pack_bits(mask))),
        "uncompressed frames": encoded(phantom(frames=3), "1.2.840.10008.1.2.1.98", map(bytes, pixels(frames=3))),
        "big endian, 32 bits, low word first": big_endian(32, "OW", 2),
        "big endian, 32 bits, turned whole": big_endian(32, "OW", 4),
        "big endian, 16 bits in OB": big_endian(16, "OB", 1),
        "big endian, 16 bits in OB, turned": big_endian(16, "OB", 2),
        "INVERSE, MONOCHROME2": Encoded(one := phantom(**inverse), EXPLICIT, one),
        "INVERSE, MONOCHROME1": Encoded(one := phantom(colour="MONOCHROME1", **inverse), EXPLICIT, one),
    }
    rgb, fine = phantom(8, 8, colour="RGB"), ("+q", "98")
    for name, original, arguments, options in [
        ("JPEG, progressive", rgb, ("dcmcjpeg", "+ep", *fine), {"is_lossy": True}),
        ("JPEG, progressive, 12 bits", phantom(frames=2), ("dcmcjpeg", "+ep", "+q", "100"), {"is_lossy": True}),
        ("JPEG, spectral selection", phantom(8, 8), ("dcmcjpeg", "+es", *fine), {"is_lossy": True}),
        ("JPEG, lossless, predictor 6", phantom(frames=2), ("dcmcjpeg", "+el", "+sv", "6"), {}),
        ("JPEG, lossless but for its point transform", phantom(), ("dcmcjpeg", "+el", "+pt", "1"), {"is_lossy": True}),
        ("JPEG, lossless, said to be in planes", rgb, ("dcmcjpeg", "+e1"), {"declared": planes}),
        ("JPEG-LS, near-lossless", phantom(), ("dcmcjpls", "+en", "+md", "1"), {"is_lossy": True}),
        ("JPEG-LS, by line, said to be in planes", rgb, ("dcmcjpls", "+il"), {"declared": planes}),
        ("JPEG-LS, by plane", rgb, ("dcmcjpls", "+in"), {}),
        ("RLE, said to be in planes", rgb, ("dcmcrle",), {"declared": planes}),
    ]:
        found[name] = by_dcmtk(folder, copy.deepcopy(original), *arguments, **options)
    return found
