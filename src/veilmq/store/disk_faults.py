"""Tells a disk that is full or failing from SQLite's other errors."""

import sqlite3


def is_disk_fault(error: BaseException | None) -> bool:
    """SQLite reports a quota, a limit on file size and a `-shm` file that cannot grow as I/O errors."""
    primary_code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return primary_code in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR)
