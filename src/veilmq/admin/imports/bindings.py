"""This module parses a CSV file of devices into `Binding`s."""

from collections.abc import Iterator
from functools import cache, partial
from unicodedata import normalize

from veilmq.admin.imports.table import Headings, Table, check_unrounded, is_blank
from veilmq.dates import Order, orders_that_fit, parse_time
from veilmq.errors import refused
from veilmq.mqtt.topics import check_filter
from veilmq.policy.consent.devices import check_device, device_filter, normalised
from veilmq.policy.filters import read_filter
from veilmq.policy.history import Binding

MAX_ROWS = 50_000
_COLUMNS = {
    "subject": ("subjectid", "datasubject"),
    "filter": ("topic", "topicfilter", "topics"),
    "device": ("deviceid", "mac", "macaddress", "deveui"),
    "from": ("start", "starts", "startdate", "since", "validfrom"),
    "until": ("end", "ends", "enddate", "validuntil"),
}


class BindingFile:
    """The bindings of a file's valid rows. `table` collects the faults, and the caller may add more."""

    def __init__(self, text: str, headings: Headings, order: Order | None) -> None:
        self.table = table = Table(text, _COLUMNS, ("subject",), headings)
        table.refuse_unread(_COLUMNS)
        if not {"filter", "device"} & table.columns.keys():
            raise refused("nothing was imported: the file needs a column filter or device beside subject")
        if len(table.rows) > MAX_ROWS:
            raise refused(f"nothing was imported: a file may have at most {MAX_ROWS} devices, so split it")
        dates = {table.cell(row, name) for _, row in table.rows for name in ("from", "until")}
        self._time = cache(partial(parse_time, orders=(order,) if order else orders_that_fit(dates)))
        unique: dict[tuple[object, ...], tuple[int, Binding]] = {}
        for line, row in table.rows:
            with table.checking(line):
                for one in self._bindings(row):
                    unique.setdefault(
                        (one.subject, normalised(one.filter), one.starts, one.ends), (line, one)
                    )
        self.bindings = list(unique.values())
        """Each with its line number. A row that is repeated counts once."""

    def _bindings(self, row: list[str]) -> Iterator[Binding]:
        subject, topic_filter, device, start, end = (self.table.cell(row, name) for name in _COLUMNS)
        # Some programs save an ü as two characters, and devices send it as one.
        topic_filter, device = normalize("NFC", topic_filter), normalize("NFC", device)
        if not subject:
            raise refused("it has no subject: name one, or take the row out if the device is nobody's")
        if not (topic_filter or device):
            raise refused("it has neither a filter nor a device")
        check_unrounded(subject, "subject")
        starts = None if is_blank(start) else self._time(start)
        ends = None if is_blank(end) else self._time(end, end_of_day=True)
        if topic_filter:
            check_filter(topic_filter := read_filter(topic_filter))
            yield Binding(subject, topic_filter, starts, ends)
        if device:
            check_unrounded(device, "device")
            yield Binding(subject, device_filter(check_device(device)), starts, ends)
