"""`BindingPlan` collects changes to bindings, and checks each against those before it. It stores nothing."""

from math import inf

from msgspec.structs import replace

from veilmq.dates import format_time
from veilmq.errors import quoted, refused
from veilmq.policy.consent.bindings import Bindings
from veilmq.policy.consent.devices import described
from veilmq.policy.consent.subject_changes import PutBinding
from veilmq.policy.engine import Policy
from veilmq.policy.history import Binding
from veilmq.timekeeping import TOLERANCE


class BindingPlan:
    def __init__(self, policy: Policy) -> None:
        self.now = policy.time_of_day()
        self.changes: list[PutBinding] = []
        self.growth = 0
        """By how many the open bindings grow."""
        self._certain_time = policy.certain_time()
        self._stored = policy.subjects.bindings
        self._added = Bindings(policy.subjects.digests)
        self._ended: set[int] = set()

    def standing_for(self, wanted: Binding) -> Binding | None:
        """The stored binding that already says what this one would."""
        for own in self._alike(wanted):
            has_its_start = own.holds(self.now) if wanted.starts is None else wanted.starts == own.starts
            if has_its_start and own.is_open(self.now) and own.ends == wanted.ends:
                return own
            if (
                not wanted.is_open(self.now)
                and wanted.ends == own.ends
                and wanted.starts in (None, own.starts)
            ):
                return own
        return None

    def replaced_by(self, wanted: Binding) -> list[Binding]:
        """The open bindings whose dates alone this one would change, since their periods meet."""
        standing = [own for own in self._alike(wanted) if own.is_open(self.now)]
        if wanted.ends is not None and not wanted.is_open(self.now):
            return [own for own in standing if own.start_time < wanted.ends]
        starts = max(self.now, wanted.starts or self.now)
        return [
            own
            for own in standing
            if max(starts, own.starts or starts) < min(own.ends or inf, wanted.ends or inf)
        ]

    def add(self, binding: Binding) -> None:
        """Raises `Refusal` if the binding ends before it starts, or gives anything a second subject."""
        now, replaced = self.now, self.replaced_by(binding)
        if replaced and binding.starts is None and not binding.is_open(now):
            binding = replace(binding, starts=replaced[0].start_time)
        if binding.ends is not None and binding.ends <= (now if binding.starts is None else binding.starts):
            raise refused(f"the binding would end at {format_time(binding.ends)}, before it starts")
        for own in replaced:
            if binding.starts is not None and binding.starts > max(now, own.start_time):
                binding = replace(binding, starts=None if own.holds(now) else own.starts)
        if other := next(iter(self.clashing(binding)), None):
            if other.added == 0:
                raise refused(
                    f"{quoted(described(other.filter))} is also given to {quoted(other.subject or '')} here, "
                    "for the same time: keep one, or give each its dates"
                )
            until = f"until {format_time(other.ends)}" if other.ends else "with no end"
            raise refused(
                f"{'a topic' if other.device is None else 'a device'} would have two subjects: "
                f"{quoted(described(other.filter))} is bound to {quoted(other.subject or '')} {until}. "
                "Move it with `veilmq subject handover`, end it with `unbind`, or give another time"
            )
        if self._certain_time < now - TOLERANCE:
            displaced = self._stored.displaced_by(binding, self._certain_time)
            replaced += [one for one in displaced if not one.is_open(now)]
        self.changes.append(PutBinding(binding))
        self._added.put(replace(binding, id=len(self.changes), added=0))
        self.growth += binding.is_open(now)
        for own in replaced:
            self.end(own)

    def end(self, binding: Binding, *, retract: bool = False) -> None:
        if binding.id not in self._ended:
            self._ended.add(binding.id)
            self.changes.append(PutBinding(binding.closed(retract=retract)))
            self.growth -= binding.is_open(self.now)

    def clashing(self, binding: Binding) -> list[Binding]:
        """Other subjects' bindings that would hold at the same time, now or later."""
        stored = (one for one in self._stored.clashing(binding, self.now) if one.id not in self._ended)
        return [*stored, *self._added.clashing(binding, self.now)]

    def _alike(self, wanted: Binding) -> list[Binding]:
        return [
            own
            for own in self._stored.under(self._stored.key_of(wanted))
            if own.subject == wanted.subject and not own.is_void and own.id not in self._ended
        ]
