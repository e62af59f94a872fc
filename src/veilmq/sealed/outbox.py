"""The publisher's file: sealed frames for sending and for repair, and each topic's retained value."""

from collections.abc import Iterable
from pathlib import Path

from veilmq.client.batch.state_file import StateFile

_SCHEMA = """
CREATE TABLE frames (seq INTEGER PRIMARY KEY, sealed_at, name, frame);
CREATE TABLE retained (topic PRIMARY KEY, payload)
"""


class Outbox(StateFile):
    def __init__(self, path: Path, owner: str) -> None:
        super().__init__(path, _SCHEMA, f"publisher {owner}")

    def append(self, rows: Iterable[tuple[int, float, bytes, bytes]]) -> None:
        self.sql.executemany("INSERT INTO frames VALUES (?, ?, ?, ?)", rows)

    def between(self, first: int, last: int) -> list[tuple[bytes, bytes]]:
        query = "SELECT name, frame FROM frames WHERE seq BETWEEN ? AND ? ORDER BY seq"
        return self.sql.execute(query, (first, last)).fetchall()

    def first_since(self, moment: float) -> int | None:
        query = "SELECT seq FROM frames WHERE sealed_at >= ? ORDER BY seq LIMIT 1"
        row = self.sql.execute(query, (moment,)).fetchone()
        return row[0] if row else None

    def drop_before(self, seq: int) -> None:
        self.sql.execute("DELETE FROM frames WHERE seq < ?", (seq,))

    def retained(self, topic: str) -> bytes | None:
        row = self.sql.execute("SELECT payload FROM retained WHERE topic = ?", (topic,)).fetchone()
        return (row[0] or None) if row else None

    def retain(self, topic: str, payload: bytes) -> None:
        self.sql.execute("REPLACE INTO retained VALUES (?, ?)", (topic, payload))
