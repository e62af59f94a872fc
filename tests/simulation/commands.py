"""The operator's commands. Each is given to the server, and goes into the history unless it is refused."""

from math import inf

from tests.simulation.history import REFUSALS, Binding, Reservation, User, contains, is_device
from tests.simulation.records import EACH
from tests.support.office import finish
from veilmq.policy.access.accounts import Status
from veilmq.policy.changes import Reserve, Unreserve
from veilmq.policy.consent.devices import device_filter
from veilmq.policy.consent.states import ConsentAction, ConsentEvent
from veilmq.policy.history import SubjectField
from veilmq.policy.purposes import reservations
from veilmq.policy.purposes.catalog import Basis, CatalogEntry
from veilmq.policy.views.view import View

ROOM, LEVEL = "room", "level"
"""A view replaces these by pseudonyms: a field of the message and of each record, and the second level."""


class Commands:
    """Dates are given in seconds from the start of the present second."""

    def __init__(self, deployment, history):
        self.deployment, self.history, self.now = deployment, history, deployment.clock.now

    @property
    def _rules(self):
        return self.deployment.office.rules

    def add_template(self, template):
        finish(self._rules.add_template(template))
        self.history.add_rule("templates", template)

    def remove_template(self, template, retract=False):
        finish(self._rules.remove_template(template, retract=retract))
        self.history.end_rule("templates", template, retract=retract)

    def add_view(self, topic_filter, purpose, field):
        pseudonyms = {ROOM: {"pseudonymise": (ROOM, f"tags.{ROOM}")}, LEVEL: {"pseudonymise_levels": (2,)}}
        finish(self._rules.put_view(View(topic_filter, purpose, **pseudonyms.get(field, {"drop": (field,)}))))
        self.history.add_rule("views", topic_filter, purpose, frozenset([field]))

    def remove_view(self, topic_filter, purpose, retract=False):
        finish(self._rules.remove_view(topic_filter, purpose, retract=retract))
        self.history.end_rule("views", topic_filter, purpose, retract=retract)

    def add_field(self, topic_filter, kind=EACH):
        finish(self._rules.put_field(SubjectField(topic_filter, "mac", "tags" if kind == EACH else None)))
        self.history.add_rule("fields", topic_filter, None, kind)

    def remove_field(self, topic_filter, retract=False):
        finish(self._rules.remove_field(topic_filter, retract=retract))
        self.history.end_rule("fields", topic_filter, retract=retract)

    def bind(self, subject, topic_filter, starts=None, ends=None):
        history, now = self.history, self.now()
        starts, ends, before = history.date(starts), history.date(ends), self.deployment.policy.revision
        answer = finish(self.deployment.office.bindings.bind(subject, _as_typed(topic_filter), starts, ends))
        for own in history.bindings_of(subject, topic_filter):
            meets = max(now, own.starts or now, starts or now) < min(own.end, ends or inf)
            if meets or (own.starts or own.made) < (ends or inf) <= now < own.end:
                # That changes the dates of a binding, and the command answers with the new ones.
                if answer.added <= before:
                    return
                history.unbind(own)
                starts = answer.starts
        binding = Binding(now, subject, topic_filter, starts, ends or inf)
        history.change(bindings=(*history.now.bindings, binding))

    def unbind(self, subject, topic_filter, retract=False):
        finish(self.deployment.office.bindings.unbind(subject, _as_typed(topic_filter), retract=retract))
        own = self.history.bindings_of(subject, topic_filter)
        for binding in [one for one in own if self.now() < one.end] or own[-1:]:
            self.history.unbind(binding, retract=retract)

    def hand_over(self, subject, to, within=(), at=None):
        """The one starts where the other ends. Only how long the new subject stays is the command's word."""
        history, now = self.history, self.now()
        at, typed = history.date(at), [_as_typed(one) for one in within]
        answer = finish(self.deployment.office.bindings.hand_over(subject, to, typed, at))
        turn = max(now, at or now)
        moved = [
            one
            for one in sorted(history.bindings_of(subject), key=lambda one: one.starts or 0)
            if turn < one.end and (not within or any(contains(wide, one.filter) for wide in within))
        ]
        for one in moved:
            history.unbind(one)
            if turn > max(now, one.starts or now):
                history.change(bindings=(*history.now.bindings, one._replace(made=now, ends=turn)))
        for one, made in zip(moved, answer.made, strict=True) if to else ():
            assert made.filter == _as_typed(one.filter), f"{made} took the place of {one}"
            starts, ends = one.starts if (one.starts or 0) > (at or now) else at, made.ends or inf
            assert ends >= one.ends, f"law 7: {made} ends before {one}"
            for own in history.bindings_of(to, one.filter):
                if max(now, own.starts or now, starts or now) < min(own.end, ends):
                    history.unbind(own)
                    if starts and starts > max(now, own.starts or now):
                        starts = own.starts if (own.starts or now) > now else None
            binding = Binding(now, to, one.filter, starts, ends, by_handover=True)
            history.change(bindings=(*history.now.bindings, binding))

    def reserve(self, topic_filter, allowed, prohibited=()):
        purposes = reservations.Purposes(allowed, prohibited)
        self.deployment.commit(Reserve(reservations.Reservation(topic_filter, purposes)))
        earlier = self.history.now.reservations.get(topic_filter)
        made = earlier.made if earlier else self.now()
        self.history.put("reservations", topic_filter, Reservation(made, allowed, prohibited))

    def unreserve(self, topic_filter):
        self.deployment.commit(Unreserve(topic_filter))
        self.history.remove("reservations", topic_filter)

    def list_purpose(self, purpose, basis):
        finish(self._rules.replace_purpose(CatalogEntry(purpose, basis and Basis(basis))))
        self.history.put("bases", purpose, basis)
        self.history.change(ever_listed=self.history.now.ever_listed | {purpose})

    def unlist_purpose(self, purpose):
        finish(self._rules.remove_purpose(purpose))
        self.history.remove("bases", purpose)

    def consent(self, subject, deed, purpose, until=None):
        history, before = self.history, self.deployment.policy.revision
        until = history.date(until)
        finish(
            self.deployment.office.consents.record(ConsentEvent(subject, purpose, ConsentAction(deed), until))
        )
        if (
            deed in REFUSALS
            and history.now.erased_at(subject) > 0
            and self.deployment.policy.revision == before
        ):
            return  # The erasure stands for the refusal, whose record would bring the id back.
        history.act(subject, deed, purpose, until or (self.now() if deed == "expired" else inf))

    def erase(self, subject, keep_rules=False, keep_closed=False):
        history, eraser = self.history, self.deployment.office.eraser
        receipt = finish(eraser.erase(subject, keep_rules=keep_rules, keep_closed=keep_closed, dry_run=False))
        for binding in history.bindings_of(subject):
            history.unbind(binding, kept_closed=keep_closed and binding.unbound == inf)
        history.act(subject, "erased")
        for line in receipt.rules_removed:
            match line.split():
                case ["the", "reservation", "on", topic_filter]:
                    history.remove("reservations", topic_filter)
                case ["the", "view", "of", topic_filter, "for", purpose]:
                    history.end_rule("views", topic_filter, purpose)
            assert subject in line, f"erasing {subject} removed {line}"
            history.change(shut=history.now.shut | {subject})

    def set_user(self, name, purposes, default=None, deny=()):
        rights = {"publish": ("#",), "subscribe": ("#",), "purposes": purposes, "deny": deny}
        user = self.history.now.users.get(name, User())._replace(purposes=purposes, deny=deny)
        stated = rights | {"default_purpose": default}
        finish(self.deployment.office.users.set_all(name, stated, None, Status(user.status)))
        kept = user.default if user.default and user.may_declare(user.default) else None
        only = purposes[0] if len(purposes) == 1 else None
        self.history.put("users", name, user._replace(default=default or kept or only))

    def set_status(self, name, status):
        finish(self.deployment.office.users.set_status(name, Status(status)))
        user = self.history.now.users[name]
        resumed = self.now() if (user.status, status) == ("suspended", "active") else user.resumed
        self.history.put("users", name, user._replace(status=status, resumed=resumed))

    def note_restored_rules(self, backup):
        """The backup's rules come back, apart from those that a later erasure takes again."""
        history, then, policy = self.history, backup.moments[-1], self.deployment.policy
        erased = {one.subject for one in history.now.acts if one.deed == "erased" and one.time > backup.time}

        def is_taken(topic_filter, is_listed):
            names = set() if is_listed else erased.intersection(topic_filter.split("/"))
            history.change(shut=history.now.shut | names)
            return bool(names)

        for text in then.reservations:
            if is_taken(text, policy.reservations.get(text)):
                history.remove("reservations", text)
        for view in (one for one in then.views if one.stands):
            if not is_taken(view.filter, view[1:3] in policy.views):
                later = [one.fields for one in history.now.views if one.stands and one[1:3] == view[1:3]]
                history.add_rule("views", view.filter, view.purpose, view.fields.union(*later))
        for rule in (one for one in then.fields if one.stands):
            if not any(one.stands and one.filter == rule.filter for one in history.now.fields):
                history.add_rule("fields", rule.filter, None, rule.fields)
        level = {one.filter.split("/").index("{subject}") for one in history.now.templates if one.stands}
        for template in (one.filter for one in then.templates if one.stands):
            if level <= {template.split("/").index("{subject}")}:
                history.add_rule("templates", template)


def _as_typed(bound):
    return device_filter(bound[1:]) if is_device(bound) else bound
