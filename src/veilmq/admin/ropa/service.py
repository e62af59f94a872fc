"""`RecordKeeper` makes the record of processing on a thread, so that no message waits for it."""

import asyncio

from veilmq.admin.ropa.activities import Activities
from veilmq.admin.ropa.facts import Facts, Rules
from veilmq.admin.ropa.findings import uncovered_flows, unused_permissions
from veilmq.admin.ropa.gaps import gaps_in
from veilmq.admin.ropa.record import DISCLAIMER, VERSION, Contact, Record, WebhookRecipient
from veilmq.audit.events import EVENTS
from veilmq.audit.service import AuditedStore
from veilmq.dates import format_time
from veilmq.policy.declarations import Party
from veilmq.policy.engine import Policy


class RecordKeeper:
    def __init__(self, policy: Policy, store: AuditedStore, gateway: int, retention_days: int) -> None:
        self._policy, self._store = policy, store
        self._gateway, self._retention_days = gateway, retention_days
        self._one_at_a_time = asyncio.Lock()

    async def record(self) -> Record:
        async with self._one_at_a_time:
            await self._store.flush()
            rules = Rules.of(self._policy)
            now, certain = self._policy.time_of_day(), self._policy.certain_time()
            return await self._store.read(
                lambda connection: self._made_from(Facts(connection, rules, self._gateway), now, certain)
            )

    def _made_from(self, facts: Facts, now: float, certain_time: float) -> Record:
        declared, activities = facts.rules.declarations, Activities(facts).all()
        controller, representative = _contact(declared.controller), _contact(declared.representative)
        officer, joint = (
            _contact(declared.data_protection_officer),
            list(map(_contact, declared.joint_controllers)),
        )
        parties = [("controller", controller), *(("joint controller", one) for one in joint)]
        parties += [("representative", representative), ("data protection officer", officer)]
        return Record(
            version=VERSION,
            made_at=format_time(int(now)),
            disclaimer=DISCLAIMER,
            observing=facts.rules.observing,
            audit_since=format_time(int(min(facts.audit_since, now))),
            audit_retention_days=self._retention_days,
            discovered_at=facts.discovery.get("at"),
            controller=controller,
            joint_controllers=joint,
            representative=representative,
            data_protection_officer=officer,
            purposes=activities,
            webhooks=_webhooks(facts),
            uncovered_flows=uncovered_flows(facts),
            # A jump of the clock that nobody has confirmed makes no permission older.
            unused_permissions=unused_permissions(facts, certain_time),
            gaps=list(gaps_in(parties, activities)),
        )


def _webhooks(facts: Facts) -> list[WebhookRecipient]:
    name = facts.mask.name
    found = (
        WebhookRecipient(name(one.host), one.reader and name(one.reader), one.events or tuple(EVENTS))
        for one in facts.webhooks
    )
    return sorted(set(found), key=lambda one: (one.host, one.reader or "", one.events))


def _contact(party: Party) -> Contact:
    return Contact(party.name.strip() or None, party.contact.strip() or None)
