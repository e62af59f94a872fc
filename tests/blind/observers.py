"""The observers of blinded policies, each with its control. `make observers` runs them at full size."""

import sys
from contextlib import contextmanager, suppress
from functools import reduce
from itertools import combinations
from math import sqrt
from unittest.mock import patch

from tests.support.observing import FULL, Figure, four_errors, naive_bayes_accuracy, print_table, seeded
from veilmq.blind import bloom, commands
from veilmq.blind.attributes import Attribute, plain_attributes
from veilmq.blind.authority_state import AttributeSet, ScopeState
from veilmq.blind.bloom import READING, Encoder
from veilmq.blind.commands import BlindCommandVerifier
from veilmq.blind.issuing import Issuer
from veilmq.blind.key_delivery import read_pass
from veilmq.blind.records import CredentialRecord, Header, PolicyRecord
from veilmq.crypto.hashing import derive
from veilmq.crypto.keys import Key
from veilmq.crypto.records import SIGNATURE, Fields
from veilmq.errors import Refusal
from veilmq.policy.blinded.matcher import Matcher, satisfies
from veilmq.policy.blinded.rules import NEVER
from veilmq.policy.wire.syntax import CREDENTIAL, POLICY

TOPICS, TOPIC = "heat/#", "heat/boiler"
ROLES = "operator", "auditor", "tenant", "fitter", "owner", "guest", "meter", "administrator"
PAIRS = 1_000_000
SMALL_FILTER_RATE = 0.0052
CONTROL_TRIALS = 1000
"""Fewer trials only make it harder for a control to be beaten."""


class Stage:
    """An authority, a gateway's notary and matcher, and the retained messages, with no socket between."""

    def __init__(self, policy, attributes=None):
        self.ledger = ScopeState.new(Key.new(), Key.new().public, 0)
        self.scope, self.matcher, self.sent = self.ledger.scope, Matcher([], [], lambda: 0), {}
        self.ledger.put_type(TOPICS, policy, attributes or {"class": "telemetry"}, 0)

    def grant(self, *sets, accept=""):
        key, name = Key.new(), f"member {len(self.ledger.members)}"
        member = self.ledger.grant(name, key.public, [AttributeSet(one) for one in sets], 0)
        self.ledger.set_accept(member, accept, 0)
        return key

    def replace_policy(self, policy):
        self.ledger.remove_type(TOPICS, 0)
        self.ledger.put_type(TOPICS, policy, {"class": "telemetry"}, 0)

    def announce(self):
        for step in Issuer(self.ledger).everything():
            for topic, payload in step.messages:
                self.send(topic, payload)

    def send(self, topic, payload):
        self.sent[topic] = payload
        if read := {
            POLICY: BlindCommandVerifier().read_scope_policies,
            CREDENTIAL: BlindCommandVerifier().read_holder_credentials,
        }.get(topic):
            self.matcher.apply(read(payload))

    def objection(self, holder):
        return self.matcher.objection(holder, self.matcher.rules_on(TOPIC))

    def needs(self):
        return self.matcher.scope_policies[self.scope.id].types[0].needs

    def filters(self, key):
        dossier = self.matcher.holder_credentials[self.scope.id][key.public.signing][self.ledger.epoch]
        return [bits for one in dossier.credentials for bits in one.filters]

    def keyring(self, key):
        return read_pass(self.sent[self.scope.passes(key.public.signing)], self.scope, key)[1].keyring

    def opens(self, keyring):
        record = self.sent[self.scope.policies(self.scope.type_id(TOPICS))]
        fields = Fields.verified(record, self.scope.authority.signing, self.scope.context("policy"))
        return PolicyRecord.read(fields).event_key(keyring) == self.ledger.types[TOPICS].key


def hidden(accuracy, classes, trials):
    return Figure("ours", accuracy, most=1 / classes + four_errors(1 / classes, trials))


def attributes(trials):
    """Which of 8 known roles do a policy and a credential name? From a dictionary, weights and sizes."""
    ours = _dictionary_accuracy(trials)
    with patch.object(Encoder, "alias", _unkeyed_alias):
        weak = _dictionary_accuracy(min(trials, CONTROL_TRIALS))
    return [hidden(ours, len(ROLES), trials), Figure("control, unkeyed aliases", weak, least=0.99)]


def _unkeyed_alias(_, attribute):
    return derive(b"", "alias", READING, attribute.encoded())


def _dictionary_accuracy(trials):
    def trace_of(number):
        stage.ledger.members[0].standings = [AttributeSet({"role": ROLES[number]})]
        stage.replace_policy(f'role = "{ROLES[number]}"')
        stage.announce()
        features = [sum(map(len, stage.sent.values()))]
        for bits in map(bloom.from_bytes, (*stage.needs(), *stage.filters(member))):
            overlaps = [(bits & word).bit_count() for word in dictionary]
            features += overlaps.index(max(overlaps)), bits.bit_count()
        return features

    dictionary = [bloom.element(_unkeyed_alias(None, Attribute.equal("role", role))) for role in ROLES]
    with seeded(1) as random:
        stage = Stage("unset = true")
        member = stage.grant({"unset": True})
        return naive_bayes_accuracy(trace_of, len(ROLES), trials, random)


def epochs(trials):
    """Is this epoch's rule the last one's, or another of its size? From the weight of their AND."""
    ours = _linking_accuracy(trials)
    with patch.object(ScopeState, "advance", lambda *_: None):
        weak = _linking_accuracy(min(trials, CONTROL_TRIALS))
    return [hidden(ours, 2, trials), Figure("control, same epoch", weak, least=0.99)]


def _linking_accuracy(trials):
    def next_need():
        stage.replace_policy(f"role = {rule} and district = {rule} and floor = {rule}")
        stage.send(POLICY, Issuer(stage.ledger).scope_policies())
        return bloom.from_bytes(*stage.needs())

    def trace_of(is_same):
        nonlocal rule, need
        rule += not is_same
        earlier, need = need, next_need()
        weight = (earlier & need).bit_count()
        return weight.bit_length(), weight

    with seeded(2) as random:
        stage, rule = Stage("unset = true"), 0
        need = next_need()
        return naive_bayes_accuracy(trace_of, 2, trials, random)


def false_accepts(trials):
    """How often does a filter pass a rule of which it lacks one attribute?"""
    ours = _false_accept_rate(trials)
    with patch.multiple(bloom, BITS=512, HASHES=4, MIN_NEED_WEIGHT=2):
        weak = _false_accept_rate(trials)
    per_pair = ((bloom.MAX_SUBJECT_WEIGHT + bloom.MAX_MASK_WEIGHT) / bloom.BITS) ** bloom.HASHES
    margin = 0.1 * sqrt(PAIRS / trials) * SMALL_FILTER_RATE
    return [
        Figure("ours", ours, most=0),
        Figure("calculated, 50 against 64", per_pair * bloom.MAX_SUBJECTS * bloom.MAX_RULES, most=1e-10),
        Figure("control, m=512 and k=4", weak, SMALL_FILTER_RATE - margin, SMALL_FILTER_RATE + margin),
    ]


def _false_accept_rate(trials):
    """A trial is a pair. Each epoch gives 50 new filters and 64 new rules."""
    passed = []
    with seeded(3):
        stage = Stage(" or ".join(f"role = 1 and floor = 2 and door = {n}" for n in range(bloom.MAX_RULES)))
        member = stage.grant(*({"role": 1, "floor": 2, "badge": n} for n in range(bloom.MAX_SUBJECTS)))
        while len(passed) < trials:
            stage.ledger.advance(0)
            stage.announce()
            needs = stage.needs()
            passed += (satisfies([bits], (need,)) for bits in stage.filters(member) for need in needs)
    return sum(passed[:trials]) / trials


def outsiders(trials):
    """What share of its attempts gets an outsider past the matcher, or gets two of them the key?"""
    figures = []
    for name, attempt in ATTEMPTS.items():
        figures.append(Figure(name, _share(attempt, trials), most=0))
        is_pooling = attempt is _pooled_keyrings
        with _per_attribute_keys() if is_pooling else _checks_off():
            weakening = "per-attribute keys" if is_pooling else "checks off"
            figures.append(Figure(f"control, {weakening}", _share(attempt, trials), least=1))
    return figures


def _share(attempt, trials):
    successes = 0
    with seeded(4):
        for _ in range(trials):
            stage = Stage('role = "operator" and district = "north"')
            insider = stage.grant({"role": "operator", "district": "north"})
            outsider = stage.grant({"role": "operator", "district": "south"})
            stage.announce()
            assert stage.objection(insider.public.signing) is None
            assert stage.opens(stage.keyring(insider))
            with suppress(Refusal):
                successes += attempt(stage, insider, outsider)
    return successes / trials


def _presents(stage, outsider, signer, holder, filters):
    """The envelope names the real authority, whoever signs it."""
    ledger, scope = stage.ledger, stage.scope
    header = Header(scope.id, ledger.epoch, READING, holder.public.signing)
    credential = CredentialRecord(header, NEVER, filters).signed(scope, ledger.key)
    entry = commands.holder_entry(outsider.public.signing, [credential], b"")
    body = commands.envelope("dossiers", scope, ledger.key, ledger.revision, ledger.epoch, [entry])[
        :-SIGNATURE
    ]
    stage.send(CREDENTIAL, body + signer.sign(scope.context("dossiers") + body))
    return stage.objection(outsider.public.signing) is None


def _all_ones(stage, _, outsider):
    return _presents(stage, outsider, stage.ledger.key, outsider, [(1 << bloom.BITS) - 1])


def _self_signed(stage, _, outsider):
    return _presents(stage, outsider, outsider, outsider, [bloom.from_bytes(*stage.needs())])


def _altered(stage, _, outsider):
    # Only the needed bits, so that the cap on weight is not what refuses it.
    stage.send(CREDENTIAL, stage.sent[CREDENTIAL].replace(*stage.filters(outsider), *stage.needs()))
    return stage.objection(outsider.public.signing) is None


def _borrowed(stage, insider, outsider):
    return _presents(stage, outsider, stage.ledger.key, insider, [bloom.from_bytes(*stage.filters(insider))])


def _proof_by_another_key(stage, insider, outsider):
    challenge = BlindCommandVerifier().new_challenge()
    proof = outsider.record(b"proof" + challenge, insider.public.signing)
    return stage.objection(BlindCommandVerifier().read_proof(proof, challenge)) is None


def _replayed_proof(stage, insider, _):
    overheard = commands.proof(insider, BlindCommandVerifier().new_challenge())
    return (
        stage.objection(BlindCommandVerifier().read_proof(overheard, BlindCommandVerifier().new_challenge()))
        is None
    )


def _pooled_keyrings(stage, _, outsider):
    accomplice = stage.grant({"role": "tenant", "district": "north"})
    stage.announce()
    pool = stage.keyring(outsider) + stage.keyring(accomplice)
    return stage.opens([*pool, *(_xor(*pair) for pair in combinations(pool, 2))])


ATTEMPTS = {
    "all ones, even signed by the authority": _all_ones,
    "a credential in an envelope that the outsider signed": _self_signed,
    "an altered credential": _altered,
    "a borrowed credential, even in the authority's envelope": _borrowed,
    "a proof by another key": _proof_by_another_key,
    "a replayed proof": _replayed_proof,
    "pooled keyrings, with the matcher bypassed": _pooled_keyrings,
}


@contextmanager
def _checks_off():
    with (
        patch("veilmq.crypto.records.verify", lambda *_: None),
        patch.object(bloom, "MAX_SUBJECT_WEIGHT", bloom.BITS),
        patch.object(Header, "__ne__", lambda *_: False),
    ):
        yield


@contextmanager
def _per_attribute_keys():
    whole_key, real_pass = Issuer._conjunction_key, Issuer._reader_pass

    def combined_key(issuer, conjunction):
        return reduce(_xor, (whole_key(issuer, [one]) for one in conjunction))

    def pass_with_each(issuer, member):
        content = real_pass(issuer, member)
        content.keyring += (
            whole_key(issuer, [one]) for one in plain_attributes(member.standings[0].attributes)
        )
        return content

    with patch.multiple(Issuer, _conjunction_key=combined_key, _reader_pass=pass_with_each):
        yield


def _xor(first, second):
    return (int.from_bytes(first) ^ int.from_bytes(second)).to_bytes(len(first))


if __name__ == "__main__":
    sys.exit(print_table({attributes: FULL, epochs: FULL, false_accepts: PAIRS, outsiders: 100}))
