"""Turns a table of consents into acts."""

import re
from collections.abc import Callable, Collection
from functools import cache, partial

from veilmq.consent.dates import Order, orders_that_fit, read_moment
from veilmq.consent.sheet import Sheet
from veilmq.mqtt.codes import Refusal, quoted, refused
from veilmq.policy.consent import Act, Deed
from veilmq.policy.purposes import check_purpose

_COLUMNS = {
    "subject": ("subjectid", "datasubject"),
    "purpose": (),
    "status": ("state", "consent", "consentstatus"),
    "until": ("validuntil", "expires", "expiresat", "expiry", "expirydate", "end", "enddate"),
    "source": (),
}
_STATUS = {
    **dict.fromkeys(("granted", "grant", "yes", "y", "true", "1"), Deed.GRANTED),
    **dict.fromkeys(("withdrawn", "withdraw", "revoked", "no", "n", "false", "0"), Deed.WITHDRAWN),
    "objected": Deed.OBJECTED,
}
_NO_END = ("", "-", "never", "none", "null", "n/a", "na")
_ROUNDED_NUMBER = re.compile(r"\d[.,]\d+E\+\d+")


class ConsentFile:
    """Reads what it can. `sheet` has the faults, and more may be added before they are reported."""

    def __init__(
        self,
        text: str,
        order: Order | None,
        known_purposes: Collection[str],
        advance: Callable[[int, int], None],
    ) -> None:
        self.sheet = sheet = Sheet(text, _COLUMNS, required=("subject", "purpose"))
        self.acts: list[tuple[int, Act]] = []
        self.notes: list[str] = []
        self._known = known_purposes
        self._purpose = cache(self._spelt_as_known)
        self._note_other_columns()
        orders = (order,) if order else orders_that_fit({sheet.cell(row, "until") for _, row in sheet.rows})
        self._moment = cache(partial(read_moment, orders=orders, end_of_day=True))
        first: dict[tuple[str, str], tuple[int, Act]] = {}
        for done, (number, row) in enumerate(sheet.rows):
            if not done % 1000:
                advance(done, len(sheet.rows))
            try:
                act = self._act(row)
            except Refusal as refusal:
                sheet.fault(number, refusal.text)
                continue
            earlier_number, earlier = first.setdefault((act.subject, act.purpose), (number, act))
            if earlier_number == number:
                self.acts.append((number, act))
            elif (earlier.deed, earlier.until) != (act.deed, act.until):
                sheet.fault(
                    number, f"line {earlier_number} says otherwise of this subject and purpose: keep one"
                )

    def _act(self, row: list[str]) -> Act:
        subject, purpose, status, until, source = (self.sheet.cell(row, name) for name in _COLUMNS)
        deed = _STATUS.get(status.lower()) if "status" in self.sheet.columns else Deed.GRANTED
        if deed is None:
            raise refused(f"the status {quoted(status)} is none of granted, withdrawn, yes and no")
        if _ROUNDED_NUMBER.fullmatch(subject):
            raise refused(
                f"a spreadsheet has rounded the subject {quoted(subject)}: format that column as text"
            )
        end = None if until.lower() in _NO_END else self._moment(until)
        return Act(subject, self._purpose(purpose), deed, end if deed is Deed.GRANTED else None, source, True)

    def _spelt_as_known(self, purpose: str) -> str:
        """Spreadsheets capitalise, and a withdrawal of `Marketing` must not miss `marketing`."""
        if check_purpose(purpose) in self._known:
            return purpose
        alike = [one for one in self._known if one.casefold() == purpose.casefold()]
        if len(alike) > 1:
            raise refused(f"the purpose {purpose!r} could be {alike[0]!r} or {alike[1]!r}")
        if alike:
            self.notes.append(f"the purpose {purpose!r} is read as {alike[0]!r}")
        return alike[0] if alike else purpose

    def _note_other_columns(self) -> None:
        for heading, values in self.sheet.unused().items():
            if "status" not in self.sheet.columns and values <= _STATUS.keys() - {"0", "1"}:
                raise refused(
                    f"is the column {quoted(heading)} the status? Rename it to status, or remove it"
                )
            self.notes.append(f"the column {quoted(heading)} is not read")
