"""The format `sparkplug`. A field is a metric's name, in which a slash counts as a dot."""

from typing import Any, Final

from veilmq.policy import verdicts
from veilmq.policy.payloads.document import MAX_PAYLOAD, SLICE, VALUES_PER_SLICE, Edit, Sliced, Withheld
from veilmq.policy.payloads.plan import UNTREATED, Plan, Treatment
from veilmq.policy.payloads.rounding import round_number, round_time
from veilmq.policy.sparkplug import messages
from veilmq.policy.sparkplug.topics import address_of

TIMESTAMP: Final = "timestamp"
"""This field is also the time of the payload, and of each metric."""
_PROTOCOL_METRICS: Final = "bdseq", "node control/", "device control/"
"""A host needs these to follow an edge node, so they are kept unless a view names them."""
_NUMBERS: Final = "int_value", "long_value", "float_value", "double_value"


def as_path(name: str) -> str:
    return name.replace("/", ".")


def parse(payload: bytes) -> Sliced["SparkplugDocument"]:
    message = messages.read_payload(payload)
    if message is None:
        limits = f"{MAX_PAYLOAD} bytes or {messages.MAX_METRICS} metrics"
        raise Withheld(verdicts.UNREADABLE, f"it is not Sparkplug B, or has more than {limits}")
    if message.body and not message.metrics:
        raise Withheld(verdicts.UNREADABLE, "it is compressed, or has a body in place of metrics")
    message.DiscardUnknownFields()
    yield len(payload) // 16
    return SparkplugDocument(message)


class SparkplugDocument:
    def __init__(self, message: Any) -> None:
        self._message = message
        self.aliases = messages.aliases_in(message)

    def edited(self, edit: Edit) -> Sliced[bytes]:
        source, output, editor = self._message, messages.new_payload(), _Editor(edit)
        for field in (TIMESTAMP, "seq"):  # The uuid and the body could hold anything.
            if source.HasField(field):
                setattr(output, field, getattr(source, field))
        editor.edit_time(output)
        yield from editor.copy_metrics(source.metrics, output.metrics, None)
        address = address_of(edit.topic)
        if not (output.metrics or (address and address.is_birth_or_death)):
            if editor.lacks_names:
                raise Withheld(verdicts.UNKNOWN_ALIAS)
            raise Withheld(verdicts.NOTHING_LEFT)
        return bytes(output.SerializeToString())


class _Editor:
    def __init__(self, edit: Edit) -> None:
        self.lacks_names = False
        self._edit = edit
        self._names = dict(edit.aliases)
        self._anywhere = edit.plan.keeping_everything()
        self._time = self._anywhere.below(TIMESTAMP).treatment
        self._count = 0

    def edit_time(self, message: Any) -> None:
        if not message.HasField(TIMESTAMP):
            return
        if self._time.drop or self._time.pseudonymise:
            message.ClearField(TIMESTAMP)
            return
        if self._time.period:
            message.timestamp -= message.timestamp % (self._time.period * 1000)
        if self._time.decimals is not None:
            message.timestamp = round(message.timestamp, self._time.decimals) % (1 << 64)

    def copy_metrics(self, metrics: Any, output: Any, outer: Plan | None) -> Sliced[None]:
        """`outer` is the plan of the template whose members these are."""
        for metric in metrics:
            self._count += 1
            if not self._count % (VALUES_PER_SLICE // 4):
                yield SLICE
            name = metric.name.decode(errors="replace")
            if not name and outer is None and metric.HasField("alias"):
                name = self._names.get(metric.alias, "")
            if not name:
                self.lacks_names = True
                continue
            plan, treatment = self._plan_for(name, metric.template_value.is_definition, outer)
            is_template = metric.HasField("template_value")
            if treatment.drop or (plan.keeps_only_parts and not is_template):
                continue
            copy = output.add()
            copy.CopyFrom(metric)
            self.edit_time(copy)
            if is_template:
                yield from self._edit_template(metric.template_value, copy.template_value, plan, treatment)
            elif treatment != UNTREATED or not plan.is_untouched:
                self._edit_value(copy, treatment, name)

    def _plan_for(self, name: str, is_definition: bool, outer: Plan | None) -> tuple[Plan, Treatment]:
        """A template's member is named by its path, and also by its own name."""
        own = self._anywhere.below(as_path(name))
        if outer is not None:
            plan = outer.below(as_path(name))
        elif is_definition or name.lower().startswith(_PROTOCOL_METRICS):
            plan = own
        else:
            plan = self._edit.plan.below(as_path(name))
        return plan, plan.treatment.joined(own.treatment)

    def _edit_template(self, template: Any, copy: Any, plan: Plan, treatment: Treatment) -> Sliced[None]:
        if treatment != plan.treatment:
            plan = plan.treated_as(treatment)
        copy.ClearField("metrics")
        copy.ClearField("parameters")
        for parameter in template.parameters:
            own, treatment = self._plan_for(parameter.name.decode(errors="replace"), False, plan)
            if own.is_untouched and treatment == own.treatment:
                copy.parameters.append(parameter)
        yield from self.copy_metrics(template.metrics, copy.metrics, plan)

    def _edit_value(self, metric: Any, treatment: Treatment, name: str) -> None:
        """A value that cannot be treated becomes null, as does a data set in which a path goes on."""
        kind = metric.WhichOneof("value")
        text = _text_of(metric, kind) if treatment != UNTREATED else None
        if treatment.period and text is not None:
            text = round_time(text, treatment.period)
        if treatment.decimals is not None and text is not None:
            text = round_number(text, treatment.decimals)
        for field in ("value", "metadata", "properties"):  # The last two may repeat the value.
            metric.ClearField(field)
        if treatment.pseudonymise and metric.HasField("datatype"):
            metric.datatype = messages.STRING
        if text is None:
            metric.is_null = True
        elif treatment.pseudonymise:
            metric.string_value = self._edit.pseudonymise(text, name).encode()
        elif kind == "string_value":
            metric.string_value = text.encode()
        elif kind in ("float_value", "double_value"):
            setattr(metric, kind, float(text))
        else:
            setattr(metric, kind, _within_range(int(text.partition(".")[0]), metric, kind))


def _text_of(metric: Any, kind: str | None) -> str | None:
    if kind == "string_value":
        return str(metric.string_value.decode(errors="replace").strip())
    if kind == "boolean_value":
        return "true" if metric.boolean_value else "false"
    if kind not in _NUMBERS:
        return None
    value = getattr(metric, kind)
    if kind == "float_value":
        return f"{value:.7g}"
    if kind == "double_value":
        return repr(value)
    bits = _bits(metric, kind)
    value %= 1 << bits
    is_negative = metric.datatype not in messages.UNSIGNED and value >> (bits - 1)
    return str(value - (1 << bits) if is_negative else value)


def _within_range(value: int, metric: Any, kind: str) -> int:
    """Rounding may carry a number past its type's end. A negative one is sent in two's complement."""
    bits = _bits(metric, kind)
    if metric.datatype in messages.UNSIGNED:
        return min(value, (1 << bits) - 1)
    value = max(-(1 << (bits - 1)), min(value, (1 << (bits - 1)) - 1))
    return value % (1 << (32 if kind == "int_value" else 64))


def _bits(metric: Any, kind: str) -> int:
    widest = 32 if kind == "int_value" else 64
    return min(messages.BITS.get(metric.datatype, widest), widest)
