"""Unpacking within the size limit, whatever an archive claims about itself."""

import io
import zipfile
import zlib

from covjax.core import limits
from covjax.core.errors import InputError

DAMAGED_ARCHIVE = "the file is damaged, incomplete or locked with a password. Save or download it again."
_MAX_MEMBERS = 10_000
_BLOCK = 1 << 22


def too_large_unpacked() -> InputError:
    return InputError(
        f"unpacked, the file is past the limit of {limits.DATA_UNPACKED_BYTES / 1e6:,.0f} MB. "
        "Save only the rows and columns that you need, as CSV."
    )


def read_limited(stream: io.BufferedIOBase) -> bytes:
    """Measure before keeping anything, so that a refusal takes no memory."""
    size = 0
    while block := stream.read(_BLOCK):
        size += len(block)
        if size > limits.DATA_UNPACKED_BYTES:
            raise too_large_unpacked()
    stream.seek(0)
    return stream.read()


def unpack(raw: bytes) -> dict[str, bytes]:
    """The members of a zip archive. None is read past its declared size."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = archive.infolist()
            if sum(member.file_size for member in members) > limits.DATA_UNPACKED_BYTES:
                raise too_large_unpacked()
            # Python unpacks the other methods with no bound on one step.
            usual = all(m.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members)
            if len(members) > _MAX_MEMBERS or not usual:
                raise InputError("this archive has too many files or an unusual packing. Unpack it first.")
            return {member.filename: archive.open(member).read(member.file_size + 1) for member in members}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError):
        raise InputError(DAMAGED_ARCHIVE) from None
