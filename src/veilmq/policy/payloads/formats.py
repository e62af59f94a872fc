"""The payload formats that a view can read. Another takes one module, and one entry here."""

from typing import Final

from veilmq.policy.payloads import json_document, sparkplug
from veilmq.policy.payloads.document import Formats

JSON: Final = "json"
SPARKPLUG: Final = "sparkplug"
FORMATS: Final[Formats] = {JSON: json_document.parse, SPARKPLUG: sparkplug.parse}
