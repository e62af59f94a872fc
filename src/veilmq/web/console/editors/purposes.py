"""The editors for reservations, the purpose catalog and presubscriptions."""

from veilmq.policy.changes import Presubscribe
from veilmq.policy.durations import written_duration
from veilmq.policy.purposes.catalog import Basis, CatalogEntry
from veilmq.policy.purposes.reservations import Reservation
from veilmq.web.console.editors.base import (
    LIST_HINT,
    Editor,
    Field,
    Form,
    words_in,
)


class Reservations(Editor[Reservation]):
    section, noun = "reservations", "reservation"
    naming = "on {0}"
    keys = (Field("filter", "Topic filter", "Such as fleet/+/position or fleet/#."),)
    fields = (
        Field("allow", "Allowed purposes", f"{LIST_HINT} Each covers all that is below it."),
        Field("prohibit", "Prohibited purposes", "A prohibition wins over every allowance."),
        Field("max_age", "Maximum age", "Such as 30d. An older message is not delivered, and is deleted."),
    )

    def find(self, key: str) -> Reservation | None:
        return self._policy.reservations.get(key)

    def filled(self, rule: Reservation) -> Form:
        return {
            "allow": ", ".join(rule.purposes.allowed),
            "prohibit": ", ".join(rule.purposes.prohibited),
            "max_age": written_duration(rule.max_age) if rule.max_age else "",
        }

    def read(self, form: Form) -> Reservation:
        return self._backend.reservations.checked(
            self.key(form),
            words_in(form, "allow"),
            words_in(form, "prohibit"),
            form.get("max_age", "").strip(),
        )

    async def save(self, rule: Reservation, form: Form) -> None:
        await self._backend.reservations.put(rule)

    async def remove(self, rule: Reservation, form: Form) -> None:
        await self._backend.reservations.remove(rule.filter)


class Purposes(Editor[CatalogEntry]):
    section, noun = "purposes", "purpose"
    keys = (Field("path", "Purpose", "A path, such as marketing/email."),)
    fields = (
        Field(
            "basis", "Legal basis", "With none, it has its parent's, or else consent.", "choice", ("", *Basis)
        ),
        Field("description", "Description", "Subjects read this on their own page.", "prose"),
    )

    def find(self, key: str) -> CatalogEntry | None:
        return self._policy.subjects.catalog.listings.get(key)

    def filled(self, rule: CatalogEntry) -> Form:
        return {"basis": rule.basis or "", "description": rule.description}

    def read(self, form: Form) -> CatalogEntry:
        basis = Basis.read(form["basis"]) if form.get("basis") else None
        description = form.get("description", "").replace("\r\n", "\n").strip()
        return CatalogEntry(self.key(form), basis, description).checked()

    async def save(self, rule: CatalogEntry, form: Form) -> None:
        await self._admin.rules.replace_purpose(rule)

    async def remove(self, rule: CatalogEntry, form: Form) -> None:
        await self._admin.rules.remove_purpose(rule.path)


class Presubscriptions(Editor[Presubscribe]):
    section, noun = "presubscriptions", "presubscription"
    naming = "of {0} to {1}"
    keys = (
        Field("client_id", "Client id"),
        Field("filter", "Topic filter", "Exactly as the client subscribes to it."),
    )
    fields = (
        Field(
            "purpose",
            "Purpose",
            "It counts from the client's next SUBSCRIBE. Its user must be allowed to declare it.",
        ),
    )

    def find(self, key: tuple[str, str]) -> Presubscribe | None:
        by_owner = self._policy.presubscriptions.get(key)
        return Presubscribe(*key, by_owner[min(by_owner)]) if by_owner else None

    def filled(self, rule: Presubscribe) -> Form:
        return {"purpose": rule.purpose or ""}

    def read(self, form: Form) -> Presubscribe:
        client_id, topic_filter = self.key(form)
        return self._backend.presubscriptions.checked(
            client_id, topic_filter, form.get("purpose", "").strip()
        )

    async def save(self, rule: Presubscribe, form: Form) -> None:
        await self._backend.presubscriptions.put(rule)

    async def remove(self, rule: Presubscribe, form: Form) -> None:
        await self._backend.presubscriptions.remove(rule.client_id, rule.filter)
