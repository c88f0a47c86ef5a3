"""Zip archives, such as workbooks and saved surrogates."""

import zipfile
from typing import BinaryIO


def check_unpacked_size(file: BinaryIO, max_bytes: int) -> None:
    """Judged from the archive's directory, before anything is unpacked."""
    if sum(entry.file_size for entry in zipfile.ZipFile(file).infolist()) > max_bytes:
        raise ValueError(f"unpacked, it is over the limit of {max_bytes // 2**20:,} MB")
    file.seek(0)
