"""Reads and writes the claim `acl`, whose format is EMQX's."""

import json
import re
from typing import Any

from veilmq.errors import quoted
from veilmq.identity.envelope import invalid
from veilmq.policy.access.rights import Rights
from veilmq.policy.access.scopes import Rule

_EXACT = "eq "
_RULE_FIELDS = {"permission", "action", "topic", "qos", "retain"}
_ATTRIBUTE = re.compile(r"\$\{client_attrs\.([^}]*)\}")
_PLAIN_LEVEL = re.compile(r"[^+#/${}]{1,256}")


def read_acl(acl: Any, attributes: Any) -> Rights:
    """Read either of EMQX's two forms, or JSON text that holds one. `attributes` is `client_attrs`."""
    if isinstance(acl, str):
        try:
            acl = json.loads(acl)
        except (ValueError, RecursionError):
            raise invalid("its acl is text, but not JSON") from None
    if isinstance(acl, list):
        return _from_acl_rules(acl, attributes)
    _check_fields(acl, {"pub", "sub", "all"})
    lists = {name: acl.get(name, []) for name in ("pub", "sub", "all")}
    if not all(isinstance(topics, list) for topics in lists.values()):
        raise invalid("pub, sub and all in its acl must be lists")
    publish, subscribe = (
        [_acl_rule(one, attributes) for one in (*lists[name], *lists["all"])] for name in ("pub", "sub")
    )
    return Rights(publish_rules=tuple(publish), subscribe_rules=tuple(subscribe))


def write_acl(rights: Rights) -> list[dict[str, str]]:
    kinds = [("deny", "all", rights.deny), ("allow", "publish", rights.publish)]
    kinds.append(("allow", "subscribe", rights.subscribe))
    return [
        {"permission": permission, "action": action, "topic": _as_emqx_writes(topic)}
        for permission, action, topics in kinds
        for topic in topics
    ]


def _from_acl_rules(rules: list[Any], attributes: Any) -> Rights:
    publish, subscribe = [], []
    for fields in rules:
        _check_fields(fields, _RULE_FIELDS)
        permission, action = fields.get("permission"), fields.get("action")
        if permission not in ("allow", "deny") or action not in ("publish", "subscribe", "pub", "sub", "all"):
            raise invalid(
                "an acl rule needs a permission (allow, deny) and an action (publish, subscribe, all)"
            )
        rule = _acl_rule(fields.get("topic"), attributes)
        rule = rule._replace(allow=permission == "allow", qos=_acl_qos(fields))
        if action in ("publish", "pub", "all"):
            publish.append(rule._replace(retain=_acl_retain(fields)))
        if action in ("subscribe", "sub", "all"):
            subscribe.append(rule)
    return Rights(publish_rules=tuple(publish), subscribe_rules=tuple(subscribe))


def _check_fields(fields: Any, known: set[str]) -> None:
    if not isinstance(fields, dict):
        raise invalid("its acl must be a list of rules, or an object with pub, sub and all")
    if unknown := sorted(fields.keys() - known):
        raise invalid(f"its acl has the field {quoted(unknown[0])}, which veilmq does not implement")


def _acl_rule(topic: Any, attributes: Any) -> Rule:
    if not isinstance(topic, str):
        raise invalid("a topic in its acl is missing, or is not text")
    if topic.startswith(_EXACT):
        return Rule(topic.removeprefix(_EXACT), exact=True)
    topic = _ATTRIBUTE.sub(lambda found: _attribute(attributes, found[1]), topic)
    return Rule(topic.replace("${clientid}", "${client_id}").replace("${username}", "${user}"))


def _attribute(attributes: Any, name: str) -> str:
    """A holder may be able to edit its attributes at the issuer, so a value must not widen the rule."""
    value = attributes.get(name) if isinstance(attributes, dict) else None
    if not isinstance(value, str) or not _PLAIN_LEVEL.fullmatch(value):
        raise invalid(f"its acl needs {quoted(name)} in client_attrs, as text with none of + # / $ {{ }}")
    return value


def _as_emqx_writes(topic: str) -> str:
    return topic.replace("${client_id}", "${clientid}").replace("${user}", "${username}")


def _acl_qos(fields: dict[str, Any]) -> tuple[int, ...]:
    given = fields.get("qos", [0, 1, 2])
    levels = [str(one).strip() for one in (given if isinstance(given, list) else str(given).split(","))]
    if not levels or not set(levels) <= {"0", "1", "2"}:
        raise invalid("the qos of an acl rule must list some of 0, 1 and 2")
    return tuple(sorted(map(int, set(levels))))


def _acl_retain(fields: dict[str, Any]) -> tuple[bool, ...]:
    flags = {"all": (False, True), "true": (True,), "1": (True,), "false": (False,), "0": (False,)}
    if (given := str(fields.get("retain", "all")).lower()) not in flags:
        raise invalid("the retain of an acl rule must be true, false or all")
    return flags[given]
