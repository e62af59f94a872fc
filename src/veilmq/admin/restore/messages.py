"""This module removes from a backup's journal the messages and records of subjects erased since."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from veilmq.broker import journal
from veilmq.broker.journal import Content, Record
from veilmq.broker.messages import StoredMessage, content_of, message_of
from veilmq.journal import compaction, pages, segments
from veilmq.journal.embedded import BLANK
from veilmq.policy.engine import Policy
from veilmq.policy.selection import after_erasures
from veilmq.policy.wire.stamps import read_stamp, write_stamp


def drop_erased(folder: Path, policy: Policy) -> None:
    """Rewrites the journal in `folder`, which no server may have open."""
    files = segments.current_files(folder)
    if not files or not policy.subjects.tombstones:
        return
    draft = files[-1].with_suffix(".draft")
    alive = compaction.compact(segments.read(files), now=0)
    segments.write_file(draft, compaction.bodies(_JournalCleaner(folder, policy).cleaned(alive)))
    for file in files:
        file.unlink()
    segments.publish_file(draft, draft.with_suffix(".snapshot"))


class _Loss(NamedTuple):
    """What a queue's paged part loses with one copy."""

    messages: int
    bytes: int


class _JournalCleaner:
    def __init__(self, folder: Path, policy: Policy) -> None:
        self._folder = folder
        self._policy = policy
        self._blank = content_of(BLANK)
        self._blank.stamp = write_stamp(BLANK.stamp)
        self._losses: dict[int, dict[int, _Loss]] = {}
        """For each queue, the copies that have changed in the page files, by their numbers."""

    def cleaned(self, records: Iterator[Record]) -> Iterator[Record]:
        """Filters the records. An in-flight copy is only blanked, as its reader may hold its packet id."""
        for record in records:
            match record:
                case journal.PageFiles():
                    for number in record.numbers:
                        self._clean_file(pages.path_of(self._folder, number))
                case journal.Paged():
                    yield self._after_losses(record)
                    continue
                case journal.SessionSaved() if record.will:
                    record.will = self._left_of(record.will)
                case journal.Published():
                    left = self._left_of(record.content)
                    record.content = left or self._blank
                    if left is None:
                        record.retained = False
                        record.copies = [one for one in record.copies if one.packet_id]
            yield record

    def _clean_file(self, path: Path) -> None:
        def kept() -> Iterator[pages.Entry]:
            for queue, record in pages.PageFile.open(path).entries(pages.refuse_damage):
                left = self._left_of(record.content)
                if left is not record.content:
                    lost = _size_of(record) - (_size_of(replace(record, content=left)) if left else 0)
                    self._losses.setdefault(queue, {})[record.copies[0].number] = _Loss(left is None, lost)
                if left:
                    yield queue, replace(record, content=left)

        draft = pages.path_of(self._folder, 0)
        pages.write(draft, kept())
        segments.publish_file(draft, path)

    def _after_losses(self, paged: journal.Paged) -> journal.Paged:
        losses = [one for number, one in self._losses.get(paged.queue, {}).items() if number >= paged.first]
        messages, size = sum(one.messages for one in losses), sum(one.bytes for one in losses)
        return replace(paged, messages=paged.messages - messages, bytes=paged.bytes - size)

    def _left_of(self, content: Content) -> Content | None:
        message = message_of(content, read_stamp)
        left = after_erasures(self._policy, message)
        if left is message:
            return content
        return None if left is None else replace(content_of(left), stamp=content.stamp)


def _size_of(record: journal.Published) -> int:
    return StoredMessage.read(record, read_stamp).size
