"""Applies a view with no gateway. A pseudonym is the value in angle brackets."""

from veilmq.policy.payloads.document import Edit, Withheld, finished
from veilmq.policy.payloads.formats import FORMATS


def viewed(view, payload, topic="t"):
    """Returns None if the view withholds the payload."""
    try:
        document = finished(FORMATS[view.format](payload))
        return finished(document.edited(Edit(topic, view.plan, lambda value, _: f"<{value}>")))
    except Withheld:
        return None
