"""The claim `acl`, in the two forms that EMQX reads."""

from typing import Any

from veilmq.errors import quoted
from veilmq.identity.envelope import invalid
from veilmq.policy.access.rights import Rights
from veilmq.policy.access.scopes import Rule

_EXACT = "eq "
_RULE_FIELDS = {"permission", "action", "topic", "qos", "retain"}


def read_acl(acl: Any) -> Rights:
    if isinstance(acl, list):
        return _from_rules(acl)
    _check_fields(acl, {"pub", "sub", "all"})
    lists = {name: acl.get(name, []) for name in ("pub", "sub", "all")}
    if not all(isinstance(topics, list) for topics in lists.values()):
        raise invalid("pub, sub and all in its acl must be lists")
    publish, subscribe = ([_rule(one) for one in (*lists[name], *lists["all"])] for name in ("pub", "sub"))
    return Rights(publish_rules=tuple(publish), subscribe_rules=tuple(subscribe))


def write_acl(rights: Rights) -> list[dict[str, str]]:
    kinds = [("deny", "all", rights.deny), ("allow", "publish", rights.publish)]
    kinds += [("allow", "subscribe", rights.subscribe)]
    return [
        {"permission": permission, "action": action, "topic": _as_emqx_writes(topic)}
        for permission, action, topics in kinds
        for topic in topics
    ]


def _from_rules(rules: list[Any]) -> Rights:
    publish, subscribe = [], []
    for fields in rules:
        _check_fields(fields, _RULE_FIELDS)
        permission, action = fields.get("permission"), fields.get("action")
        if permission not in ("allow", "deny") or action not in ("publish", "subscribe", "pub", "sub", "all"):
            raise invalid(
                "an acl rule needs a permission (allow, deny) and an action (publish, subscribe, all)"
            )
        rule = _rule(fields.get("topic"))._replace(allow=permission == "allow", qos=_qos(fields))
        if action in ("publish", "pub", "all"):
            publish.append(rule._replace(retain=_retain(fields)))
        if action in ("subscribe", "sub", "all"):
            subscribe.append(rule)
    return Rights(publish_rules=tuple(publish), subscribe_rules=tuple(subscribe))


def _check_fields(fields: Any, known: set[str]) -> None:
    if not isinstance(fields, dict):
        raise invalid("its acl must be a list of rules, or an object with pub, sub and all")
    if unknown := sorted(fields.keys() - known):
        raise invalid(f"its acl has the field {quoted(unknown[0])}, which veilmq does not implement")


def _rule(topic: Any) -> Rule:
    if not isinstance(topic, str):
        raise invalid("a topic in its acl is missing, or is not text")
    if not topic.startswith(_EXACT):
        return Rule(topic.replace("${clientid}", "${client_id}").replace("${username}", "${user}"))
    if "${" in topic:
        raise invalid("its acl has a placeholder after `eq `, which veilmq does not implement")
    return Rule(topic.removeprefix(_EXACT), exact=True)


def _as_emqx_writes(topic: str) -> str:
    return topic.replace("${client_id}", "${clientid}").replace("${user}", "${username}")


def _qos(fields: dict[str, Any]) -> tuple[int, ...]:
    given = fields.get("qos", [0, 1, 2])
    levels = [str(one).strip() for one in (given if isinstance(given, list) else str(given).split(","))]
    if not levels or not set(levels) <= {"0", "1", "2"}:
        raise invalid("the qos of an acl rule must list some of 0, 1 and 2")
    return tuple(sorted(map(int, set(levels))))


def _retain(fields: dict[str, Any]) -> tuple[bool, ...]:
    flags = {"all": (False, True), "true": (True,), "1": (True,), "false": (False,), "0": (False,)}
    if (given := str(fields.get("retain", "all")).lower()) not in flags:
        raise invalid("the retain of an acl rule must be true, false or all")
    return flags[given]
