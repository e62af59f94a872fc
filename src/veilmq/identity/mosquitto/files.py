"""Works out the accounts that Mosquitto's files add or change."""

from collections.abc import Callable, Collection, Mapping
from functools import lru_cache

from msgspec.structs import replace

from veilmq.errors import refused
from veilmq.identity.mosquitto.acl_file import AclFile
from veilmq.identity.mosquitto.dynsec_file import DynsecFile
from veilmq.identity.mosquitto.findings import Findings
from veilmq.identity.mosquitto.first_match import USER
from veilmq.identity.mosquitto.password_file import read_passwords
from veilmq.limits import Limits
from veilmq.mqtt.topics import BRIDGE_STATE, has_wildcard
from veilmq.policy.access.accounts import ANONYMOUS, IMPORTED_PATTERNS, Account, Password, Status
from veilmq.policy.access.rights import NO_RIGHTS, Rights

_UNRESTRICTED = Rights(publish=("#", BRIDGE_STATE), subscribe=("#", "$SYS/#"))


class MosquittoFiles:
    """The parsed files. The constructor raises a `Refusal` that lists every unusable line."""

    def __init__(self, passwords: str | None, acl: str | None, dynsec: str | None, limits: Limits) -> None:
        self.findings = findings = Findings()
        self.passwords = read_passwords(passwords or "", findings)
        """The caller replaces each plain password, which is text, by its hash."""
        self._limits = limits
        self._disabled: Collection[str] = ()
        self._rules: AclFile | DynsecFile | None = None if acl is None else AclFile(acl, limits, findings)
        if dynsec is not None:
            if passwords is not None or acl is not None:
                raise refused("a dynamic security file has its own passwords and rights: import it alone")
            self._rules = plugin = DynsecFile(dynsec, limits, findings)
            self.passwords, self._disabled = plugin.passwords, plugin.disabled
        findings.raise_errors()
        if not (self.passwords or (self._rules and (self._rules.names or self._rules.for_others.filters))):
            raise refused("nothing was imported: the files name no user and no anonymous rule")

    def accounts(self, present: Mapping[str, Account]) -> list[Account]:
        """Returns the accounts to add or change. Purposes and suspensions stay as they are.

        Call it only once, since it frees the parsed entries to save memory.
        """
        rules, note = self._rules, self.findings.note
        named = dict.fromkeys([*self.passwords, *(rules.names if rules else ())])
        earlier_imports = [name for name, one in present.items() if one.imported] if rules else []
        topics_of = rules.take_rights if rules else self._without_rules(present)
        with_topics = lru_cache(256)(self._with_topics)
        accounts = []
        for name in dict.fromkeys([*named, *earlier_imports]):
            earlier = present.get(name)
            if earlier and earlier.status is Status.REVOKED:
                note("these users stay revoked", name)
                continue
            account = self._with_login(earlier or Account(name))
            if rules or not earlier:
                account = replace(account, rights=with_topics(account.rights, topics_of(name)), imported=True)
            self._note_limits_of(account)
            if name not in named and account != earlier:
                note("these users of earlier imports are not in these files, and have new rights", name)
            accounts.append(account)
        if rules:
            accounts.append(Account(IMPORTED_PATTERNS, self._with_topics(NO_RIGHTS, rules.for_others)))
        return [one for one in accounts if not _is_stored(one, present.get(one.name))]

    def _without_rules(self, present: Mapping[str, Account]) -> Callable[[str], Rights]:
        """A password file alone must not open what an earlier access list had closed."""
        if patterns := present.get(IMPORTED_PATTERNS):
            rights, text = patterns.rights, "have what the rules imported earlier give to unnamed users"
        elif any(one.imported and _is_restricted(one.rights) for one in present.values()):
            rights, text = NO_RIGHTS, "have no rights until you import the access list again"
        else:
            rights = _UNRESTRICTED
            text = "may use # and read $SYS/#, since there is no access list. Other $ topics need a right"

        def topics_of(name: str) -> Rights:
            self.findings.note(f"these new users {text}", name)
            return NO_RIGHTS if patterns and has_wildcard(name) else rights

        return topics_of

    def _with_login(self, account: Account) -> Account:
        password = self.passwords.get(account.name)
        assert not isinstance(password, str)
        if password and not _is_same(password, account.password):
            account = replace(account, password=password)
        if account.name in self._disabled:
            self.findings.note("these users are disabled, and so suspended", account.name)
            return replace(account, status=Status.SUSPENDED)
        if account.status is Status.SUSPENDED:
            self.findings.note("these users stay suspended until `veilmq user resume`", account.name)
        return account

    def _with_topics(self, earlier: Rights, topics: Rights) -> Rights:
        if len(topics.filters) > self._limits.rights:
            raise self._limits.exceeded("rights")
        fields = ["publish", "subscribe", "deny", "restrictions"]
        if isinstance(self._rules, DynsecFile):
            fields.append("client_id")
        return replace(earlier, **{name: getattr(topics, name) for name in fields})

    def _note_limits_of(self, account: Account) -> None:
        name, note = account.name, self.findings.note
        if not account.password and name != ANONYMOUS:
            note("these users have no password, and can log in only by certificate or token", name)
        if ("/" in name or name[0] == "$") and any(USER in one for one in account.rights.filters):
            note("%u grants nothing for a name with a /, and no $ topic for one that starts with $", name)


def _is_same(password: Password, earlier: Password | None) -> bool:
    return earlier is not None and earlier.id == password.id


def _is_stored(account: Account, stored: Account | None) -> bool:
    return stored is not None and replace(account, created=stored.created) == stored


def _is_restricted(rights: Rights) -> bool:
    return (
        bool(rights.deny or rights.restrictions) or "#" not in rights.publish or "#" not in rights.subscribe
    )
