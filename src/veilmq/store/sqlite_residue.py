"""Looks for deleted text in the unused middle of a SQLite file's pages.

`secure_delete` overwrites what is deleted, but not a copy that was left behind when a row once moved to
another page. Only VACUUM does, and that rewrites the whole file, so it is worth knowing if there is one.
"""

import os
from collections.abc import Iterator, Sequence
from struct import unpack_from

_HEADER_SIZES = {2: 12, 5: 12, 10: 8, 13: 8}
"""The header size of each type of b-tree page, from SQLite's "Database File Format"."""
_BLOCK = 4 << 20


def has_remnant(descriptor: int, texts: Sequence[bytes]) -> bool:
    """Whether any of the texts is left in the unused middle of one of the file's pages.

    `secure_delete` overwrites what is deleted, but not a copy that was left behind when a row once moved to
    another page. Only VACUUM does, and that rewrites the whole file, so it is worth checking first.
    """
    stated_size = int.from_bytes(os.pread(descriptor, 2, 16))
    page_size = stated_size if stated_size > 1 else 65_536
    position = 0
    while block := os.pread(descriptor, _BLOCK, position):
        present = [text for text in texts if text in block]
        if present and any(text in gap for gap in _gaps(block, page_size) for text in present):
            return True
        position += len(block)
    return False


def _gaps(block: bytes, page_size: int) -> Iterator[bytes]:
    for start in range(0, len(block), page_size):
        if header_size := _HEADER_SIZES.get(block[start]):
            cells, content = unpack_from("!HH", block, start + 3)
            yield block[start + header_size + 2 * cells : start + (content or page_size)]
