"""Picture files that Pillow does not write by itself."""

import struct
import zlib
from pathlib import Path

from PIL import ImageCms

P3_PRIMARIES = {  # of Display P3, in the profiles' D50
    b"rXYZ": (0.5151, 0.2412, -0.0011),
    b"gXYZ": (0.2920, 0.6922, 0.0419),
    b"bXYZ": (0.1571, 0.0666, 0.7841),
}


def png_chunk(kind, body):
    return struct.pack(">I", len(body)) + kind + body + struct.pack(">I", zlib.crc32(kind + body))


def write_deep_colour(path, pixels):
    """A PNG or a PPM with 16 bits for each of R, G and B."""
    height, width, _ = pixels.shape
    rows = [row.astype(">u2").tobytes() for row in pixels]
    if Path(path).suffix == ".ppm":
        Path(path).write_bytes(b"P6 %d %d 65535\n" % (width, height) + b"".join(rows))
        return
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 16, 2, 0, 0, 0),
        b"IDAT": zlib.compress(b"".join(b"\0" + row for row in rows)),
        b"IEND": b"",
    }
    Path(path).write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(png_chunk, chunks, chunks.values())))


def exif_of(*entries):
    """Each entry is a tag, its type, its count and four bytes."""
    table = b"".join(struct.pack("<HHI4s", *entry) for entry in entries)
    return b"Exif\0\0II*\0" + struct.pack("<IH", 8, len(entries)) + table + bytes(4)


def display_p3():
    """The ICC profile of an iPhone's photos: sRGB's curves, with other primaries."""
    profile = bytearray(ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes())
    for tag, primary in P3_PRIMARIES.items():
        [start] = struct.unpack_from(">I", profile, profile.index(tag) + 4)
        struct.pack_into(">3i", profile, start + 8, *(round(65536 * value) for value in primary))
    return bytes(profile)


def grey_profile():
    """With a gamma that is far from sRGB's."""
    profile = bytearray(display_p3().replace(b"RGB XYZ", b"GRAYXYZ").replace(b"rTRC", b"kTRC"))
    [start] = struct.unpack_from(">I", profile, profile.index(b"kTRC") + 4)
    struct.pack_into(">i", profile, start + 12, round(65536 * 1.5))
    return bytes(profile)
