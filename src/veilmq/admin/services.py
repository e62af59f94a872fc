"""`AdminServices` bundles the admin actions for the API and the console."""

from dataclasses import dataclass

from veilmq.admin.bindings import BindingAdmin
from veilmq.admin.consents import ConsentAdmin
from veilmq.admin.erasure.eraser import Eraser
from veilmq.admin.erasure.leftovers import Leftovers
from veilmq.admin.links import Links
from veilmq.admin.notices import NoticeAdmin
from veilmq.admin.policy_file.applying import PolicyFileAdmin
from veilmq.admin.pseudonyms import PseudonymAdmin
from veilmq.admin.recipients.receipts import Receipts
from veilmq.admin.recipients.webhooks import WebhookAdmin
from veilmq.admin.restrictions import RestrictionAdmin
from veilmq.admin.ropa.service import RecordKeeper
from veilmq.admin.rules import RuleAdmin
from veilmq.admin.stored_messages import StoredMessages


@dataclass(frozen=True, slots=True)
class AdminServices:
    consents: ConsentAdmin
    notices: NoticeAdmin
    restrictions: RestrictionAdmin
    stored_messages: StoredMessages
    rules: RuleAdmin
    ropa: RecordKeeper
    bindings: BindingAdmin
    pseudonyms: PseudonymAdmin
    policy_file: PolicyFileAdmin
    eraser: Eraser
    leftovers: Leftovers
    links: Links
    webhooks: WebhookAdmin
    receipts: Receipts
