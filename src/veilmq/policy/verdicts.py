"""Every outcome that the decision can have."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, eq=False)
class Verdict:
    allowed: bool
    code: str
    """Stable, for programs."""
    template: str

    def words(self, purpose: str | None) -> str:
        return self.template.format(purpose=f"the purpose {purpose!r}")


ALLOWED = Verdict(True, "allowed", "{purpose} is allowed, and not prohibited")
OPEN = Verdict(True, "open", "no reservation applies, and unreserved topics are open")

NO_RIGHT = Verdict(False, "no-right", "the reader has no right to read this topic")
UNDECLARABLE = Verdict(False, "undeclarable", "the reader may not declare {purpose}")
REVOKED = Verdict(False, "publisher-revoked", "the publisher has been revoked")
SUSPENDED_THEN = Verdict(
    False, "suspended-then", "the message was published before the reader's suspension ended"
)
UNRESERVED = Verdict(False, "unreserved", "no reservation applies, and allow_without_reservation is false")
NO_PURPOSE = Verdict(False, "no-purpose", "the topic is reserved, and the reader declared no purpose")
NOT_ALLOWED = Verdict(False, "not-allowed", "no reservation here allows {purpose}")
PROHIBITED = Verdict(False, "prohibited", "{purpose} is prohibited")
PART_PROHIBITED = Verdict(
    False, "part-prohibited", "a part of {purpose} is prohibited, and prohibit_ancestors is true"
)
NOT_THEN = Verdict(False, "not-allowed-then", "this was not allowed when the message was published")
UNSTAMPED = Verdict(
    False, "unstamped", "the message did not come through a gateway, and require_stamp is true"
)
NARROWED = Verdict(False, "narrowed", "the publisher limited this message to other purposes")
PAUSED = Verdict(False, "paused", "the subscription is paused while a part of its filter is refused")
