"""`Parser` reads the commands and purposes in a topic or a user property, and refuses malformed ones."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import islice

from veilmq.errors import Refusal, quoted
from veilmq.limits import Limits
from veilmq.mqtt.codes import Reason
from veilmq.mqtt.topics import SHARE, check_filter, has_wildcard, join_share, split_share
from veilmq.policy import changes
from veilmq.policy.changes import Mode, PurposeChange
from veilmq.policy.filters import check_reservable, read_filter, unquoted
from veilmq.policy.purposes.paths import check_purpose, check_purposes, common, is_purpose
from veilmq.policy.purposes.reservations import Reservation
from veilmq.policy.wire.syntax import Syntax, bad_syntax

_MODE_KEYS = {
    "filter_on_publish": Mode.PUBLISH,
    "filter_hybrid": Mode.HYBRID,
    "filter_on_subscribe": Mode.SUBSCRIBE,
}
_IGNORED_KEYS = ("use_tree_store", "cache_reservations", "cache_subscriptions", "hybrid_tag", "auto_persist")
_BARE_COMMANDS: dict[str, PurposeChange] = {
    "CLEAR": changes.Clear(),
    "RESET": changes.Clear(),
    "PERSIST": changes.TakeSnapshot(),
    "RELOAD": changes.RestoreSnapshot(),
}


@dataclass(frozen=True, slots=True)
class AskCombined:
    filter: str


@dataclass(frozen=True, slots=True)
class AskAffected:
    filter: str


@dataclass(frozen=True, slots=True)
class NoChange:
    """A setting that HivePBAC's clients send, and that has no meaning here."""


@dataclass(frozen=True, slots=True)
class Renew:
    """Carries a token, for a client that has nothing else to send."""

    token: bytes = field(repr=False)


@dataclass(frozen=True, slots=True)
class ConfirmErasure:
    """Carries the token of an erasure notice, from a reader that has deleted its copies."""

    token: bytes = field(repr=False)


Command = PurposeChange | AskCombined | AskAffected | NoChange | Renew | ConfirmErasure


@dataclass(frozen=True, slots=True)
class ParsedFilter:
    """One filter of a SUBSCRIBE, split into its share group, topic filter and purpose."""

    group: str | None
    filter: str
    purpose: str | None

    @property
    def name(self) -> str:
        """The filter with its `$share` prefix, which identifies the subscription within a session."""
        return join_share(self.group, self.filter)


class Parser:
    def __init__(self, syntax: Syntax, limits: Limits) -> None:
        self.syntax = syntax
        self._limits = limits

    def command(self, topic: str, payload: bytes) -> Command:
        """Parses a PUBLISH whose topic starts with a keyword, other than the one that narrows a message."""
        keyword, _, rest = topic.partition("/")
        if keyword == self.syntax.reserve:
            return self._reservation(rest)
        if keyword == self.syntax.control:
            return self._control(rest, payload)
        if keyword == self.syntax.subscribe:
            raise bad_syntax(f"{keyword} is for SUBSCRIBE; to narrow a message, use {self.syntax.publish}")
        raise bad_syntax(f"{quoted(topic)} lacks a topic filter after its keyword")

    def message(self, topic: str, property_values: Sequence[str]) -> tuple[str, frozenset[str] | None]:
        """The real topic of a message, and the purposes that its topic and properties narrow it to."""
        narrowing = None
        if property_values:
            narrowing = self._purposes([part.strip() for text in property_values for part in text.split(",")])
        if self.syntax.keyword_of(topic) == self.syntax.publish:
            topic, inside = self._argument(topic)
            if not topic or has_wildcard(topic):
                raise bad_syntax(
                    f"a message needs a topic, with no level {self.syntax.hash} or {self.syntax.plus}"
                )
            listed = self._purposes(self.syntax.split_list(inside))
            narrowing = listed if narrowing is None else common(listed, narrowing)
        if self.syntax.keyword_of(topic):
            raise bad_syntax(f"{quoted(topic)} is a command, and cannot be the topic of a message or a will")
        return topic, None if narrowing is None else frozenset(narrowing)

    def narrowed(self, narrowing: frozenset[str] | None, property_values: Sequence[str]) -> frozenset[str]:
        """Narrows a message further by properties that may hold any text. What is no purpose allows none."""
        parts = (part.strip() for text in property_values for part in text.split(","))
        listed = frozenset(filter(is_purpose, islice(parts, self._limits.purposes_per_command)))
        return listed if narrowing is None else frozenset(common(listed, narrowing))

    def declares_purpose(self, text: str) -> bool:
        inner = text.split("/", 2)[-1] if text.startswith(SHARE) else text
        return self.syntax.keyword_of(inner) == self.syntax.subscribe

    def interest(self, text: str, property_values: Sequence[str] = ()) -> ParsedFilter:
        group, topic_filter = split_share(text)
        declared = [value.strip() for value in property_values]
        if self.declares_purpose(text):
            topic_filter, inside = self._argument(topic_filter)
            declared += self.syntax.split_list(inside) or [""]
            if group is None:
                group, topic_filter = split_share(topic_filter)
            if self.declares_purpose(topic_filter) or topic_filter.startswith(SHARE):
                raise bad_syntax(f"{quoted(text)} nests {self.syntax.subscribe} or $share: give each once")
        check_filter(topic_filter)
        if len(set(declared)) > 1:
            raise bad_syntax(f"a subscription has one purpose, and {quoted(text)} is given several")
        return ParsedFilter(group, topic_filter, check_purpose(declared[0]) if declared else None)

    def _argument(self, text: str) -> tuple[str, str]:
        keyword, _, rest = text.partition("/")
        if keyword not in self.syntax.keywords:
            raise bad_syntax(f"in {quoted(text)}, the purposes must come last, after the topic")
        return self.syntax.split_brackets(rest)

    def _reservation(self, text: str) -> PurposeChange:
        topic_filter, inside = self.syntax.split_brackets(text)
        if not inside:
            check_reservable(topic_filter, self._limits)
            return changes.Unreserve(unquoted(topic_filter, "/"))
        allowed, _, prohibited = inside.partition(self.syntax.bar)
        if self.syntax.bar in prohibited:
            raise bad_syntax(f"{quoted(inside)} has more than one {self.syntax.bar}")
        lists = self.syntax.split_list(allowed), self.syntax.split_list(prohibited)
        return changes.Reserve(Reservation.checked(read_filter(topic_filter), *lists, self._limits))

    def _control(self, text: str, payload: bytes) -> Command:
        if text in _BARE_COMMANDS:
            return _BARE_COMMANDS[text]
        if text == "TOKEN":
            return Renew(payload.strip())
        if text == "CONFIRM":
            return ConfirmErasure(payload)
        verb, _, rest = text.partition("/")
        if verb == "SET":
            return _setting(rest, payload)
        if verb == "PRESUB":
            return self._presubscription(rest)
        if verb in ("CRES", "ARES"):
            topic_filter = self.syntax.unescape(rest)
            check_reservable(topic_filter, self._limits)
            return AskCombined(topic_filter) if verb == "CRES" else AskAffected(topic_filter)
        known = ", ".join(["SET", "PRESUB", "CRES", "ARES", "TOKEN", "CONFIRM", *_BARE_COMMANDS])
        raise bad_syntax(f"{quoted(text)} is not a command; there are {known}")

    def _presubscription(self, text: str) -> PurposeChange:
        client_id, _, rest = text.partition("/")
        if not client_id or not rest:
            raise bad_syntax("a presubscription needs a client id and a filter: PRESUB/<client id>/<filter>")
        self._limits.check_topic(text)
        name, inside = self.syntax.split_brackets(rest)
        interest = self.interest(name, self.syntax.split_list(inside))
        return changes.Presubscribe(client_id, interest.name, interest.purpose)

    def _purposes(self, listed: list[str]) -> tuple[str, ...]:
        if len(listed) > self._limits.purposes_per_command:
            raise self._limits.exceeded("purposes_per_command")
        return check_purposes(listed or [""])


def _setting(key: str, payload: bytes) -> Command:
    known = ["allow_without_reservation", *_MODE_KEYS, *_IGNORED_KEYS]
    if key not in known:
        raise bad_syntax(f"{quoted(key)} is not a setting; there are {', '.join(known)}")
    word = payload.strip().lower()
    if word not in (b"true", b"false"):
        raise Refusal(Reason.PAYLOAD_FORMAT_INVALID, f"the payload for {key} must be true or false")
    if key == "allow_without_reservation":
        return changes.SetAllowWithoutReservation(word == b"true")
    return changes.SetMode(_MODE_KEYS[key]) if key in _MODE_KEYS and word == b"true" else NoChange()
