"""This module parses a CSV file of consents into `ConsentEvent`s."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial

from veilmq.admin.imports.table import Headings, Table, check_unrounded, is_blank
from veilmq.admin.notices import read_version
from veilmq.dates import Order, orders_that_fit, parse_time
from veilmq.errors import Refusal, quoted, refused
from veilmq.pacing import Sharded, empty
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, Evidence
from veilmq.policy.consent.subject_table import folded
from veilmq.policy.purposes.paths import check_purpose, lineage
from veilmq.policy.purposes.spelling import Vocabulary

_COLUMNS = {
    "subject": ("subjectid", "datasubject"),
    "purpose": (),
    "status": ("state", "consent", "consentstatus"),
    "until": ("validuntil", "expires", "expiresat", "expiry", "expirydate", "end", "enddate"),
    "source": (),
    "notice": ("noticeversion",),
    "given": ("givenat", "givenon"),
}
# No word means yes in one of these languages and no in another. Spreadsheets translate true and false.
_YES = (
    "granted grant yes y true 1 ja j wahr erteilt oui vrai sí sì si verdadero vero sim verdadeiro waar "
    "tak prawda ano áno kyllä igen da да так evet 是 はい"
)
_NO = (
    "withdrawn withdraw revoked refused denied declined no n false 0 nein falsch widerrufen abgelehnt "
    "non faux falso não nao nee onwaar nej nei nie fałsz ne ei nem nu нет ні hayır 否 いいえ"  # noqa: RUF001
)
_STATUS = {
    **dict.fromkeys(folded(_YES).split(), ConsentAction.GRANTED),
    **dict.fromkeys(folded(_NO).split(), ConsentAction.WITHDRAWN),
    "objected": ConsentAction.OBJECTED,
}
_ASKS_FOR_REFUSAL = re.compile(r"withdr|revo[kc]|object(ed|ion)|opt(ed)?\W?out|refus|widerr|widerspr")
_SAYS_GRANTED = "granted", "grant", "erteilt"


@dataclass(frozen=True, slots=True)
class Layout:
    """The operator's options for reading a file: its date order, column names and default status."""

    order: Order | None = None
    headings: Headings = field(default_factory=Headings)
    status: ConsentAction | None = None


class ConsentFile:
    """The events of a file's valid rows. `table` collects the faults, and the caller may add more."""

    def __init__(
        self, text: str, layout: Layout, known: Vocabulary, advance: Callable[[int, int], None]
    ) -> None:
        self.table = table = Table(text, _COLUMNS, ("subject", "purpose"), layout.headings)
        table.refuse_unread(_COLUMNS)
        self.events: list[tuple[int, ConsentEvent]] = []
        self.notes: list[str] = []
        self._status = layout.status or ConsentAction.GRANTED
        self._action = cache(self._read_status)
        self._new_purposes: dict[str, list[str]] = {}
        self._known = Vocabulary(*known.sources, self._new_purposes)
        self._purpose = cache(self._spelt_as_known)
        if "status" in table.columns and layout.status:
            raise refused("nothing was imported: the file has a status column, so leave out --status")
        if "status" not in table.columns and layout.headings.ignored and not layout.status:
            self.notes.append("no column gives a status, so every row is a grant")
        order = layout.order
        dated = [name for name in ("until", "given") if name in table.columns]
        orders = (
            (order,)
            if order
            else orders_that_fit({table.cell(row, name) for name in dated for _, row in table.rows})
        )
        self._start = cache(partial(parse_time, orders=orders))
        self._moment = cache(partial(parse_time, orders=orders, end_of_day=True))
        first = Sharded[tuple[str, str], tuple[int, ConsentEvent]]()
        for done, (number, row) in enumerate(table.rows):
            if not done % 1000:
                advance(done, len(table.rows))
            try:
                event = self._event(row)
            except Refusal as refusal:
                table.fault(number, refusal.text)
                continue
            first_line, earlier = first.setdefault((event.subject, event.purpose), (number, event))
            if first_line == number:
                self.events.append((number, event))
            elif (earlier.deed, earlier.until, earlier.evidence) != (event.deed, event.until, event.evidence):
                table.fault(number, f"line {first_line} says otherwise of this subject and purpose: keep one")
        empty(*first.shards)

    def _event(self, row: list[str]) -> ConsentEvent:
        subject, purpose, status, until, source, notice, given = (
            self.table.cell(row, name) for name in _COLUMNS
        )
        action = self._action(status)
        check_unrounded(subject, "subject")
        end = None if is_blank(until) else self._moment(until)
        evidence = None
        if action is not ConsentAction.GRANTED:
            end = None
        elif not (is_blank(notice) and is_blank(given)):
            version = None if is_blank(notice) else read_version(notice)
            evidence = Evidence(version, given=None if is_blank(given) else self._start(given))
        return ConsentEvent(
            subject, self._purpose(purpose), action, end, source, imported=True, evidence=evidence
        )

    def _read_status(self, status: str) -> ConsentAction:
        if "status" not in self.table.columns:
            return self._status
        heading, word = self.table.labels[self.table.columns["status"]], folded(status)
        if word not in _STATUS:
            raise refused(f"the status {quoted(status)} is none of granted, withdrawn, yes and no")
        is_yes = _STATUS[word] is ConsentAction.GRANTED and word not in _SAYS_GRANTED
        if is_yes and _ASKS_FOR_REFUSAL.search(folded(heading).replace("_", " ")):
            raise refused(f"{quoted(status)} under {quoted(heading)} may mean no: write granted or withdrawn")
        return _STATUS[word]

    def _spelt_as_known(self, purpose: str) -> str:
        """Spreadsheets capitalise, and a withdrawal of `Marketing` must not miss `marketing`."""
        meant, *others = self._known.meant_by(check_purpose(purpose)) or [purpose]
        if others:
            raise refused(f"the purpose {purpose!r} could be {meant!r} or {others[0]!r}")
        if meant != purpose:
            self.notes.append(f"the purpose {purpose!r} is read as {meant!r}")
        for step in lineage(meant):
            self._new_purposes.setdefault(folded(step), [step])
        return meant
