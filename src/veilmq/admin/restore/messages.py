"""This module removes from a backup's journal the messages of subjects who have been erased since."""

from collections.abc import Iterator
from pathlib import Path

from msgspec.structs import replace

from veilmq.broker import journal
from veilmq.broker.journal import Content, Record
from veilmq.broker.messages import StoredMessage, content_of
from veilmq.journal import compaction, pages, segments
from veilmq.journal.embedded import BLANK
from veilmq.policy.engine import Policy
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


class _JournalCleaner:
    def __init__(self, folder: Path, policy: Policy) -> None:
        self._folder = folder
        self._policy = policy
        self._blank = content_of(BLANK)
        self._blank.stamp = write_stamp(BLANK.stamp)
        self._dropped: dict[int, dict[int, int]] = {}
        """For each queue, the size of each copy that has left the page files, by its number."""

    def cleaned(self, records: Iterator[Record]) -> Iterator[Record]:
        """Filters the records. An in-flight copy is only blanked, as its reader may hold its packet id."""
        for record in records:
            match record:
                case journal.PageFiles():
                    for number in record.numbers:
                        self._clean_file(pages.path_of(self._folder, number))
                case journal.Paged():
                    yield self._without_dropped(record)
                    continue
                case journal.SessionSaved() if self._is_erased(record.will):
                    record.will = None
                case journal.Published() if self._is_erased(record.content):
                    record.content, record.retained = self._blank, False
                    record.copies = [one for one in record.copies if one.packet_id]
            yield record

    def _clean_file(self, path: Path) -> None:
        def kept() -> Iterator[pages.Entry]:
            for queue, record in pages.PageFile.open(path).entries(pages.refuse_damage):
                if self._is_erased(record.content):
                    size = StoredMessage.read(record, read_stamp).size
                    self._dropped.setdefault(queue, {})[record.copies[0].number] = size
                else:
                    yield queue, record

        draft = pages.path_of(self._folder, 0)
        pages.write(draft, kept())
        segments.publish_file(draft, path)

    def _without_dropped(self, paged: journal.Paged) -> journal.Paged:
        sizes = [size for number, size in self._dropped.get(paged.queue, {}).items() if number >= paged.first]
        return replace(paged, messages=paged.messages - len(sizes), bytes=paged.bytes - sum(sizes))

    def _is_erased(self, content: Content | None) -> bool:
        return content is not None and self._policy.is_erased(content.topic, read_stamp(content.stamp))
