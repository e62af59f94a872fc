"""This module adds notices to purposes, and checks the notice that a grant names."""

import asyncio
import re
from collections.abc import Mapping
from typing import Any
from unicodedata import normalize

from msgspec.structs import asdict, replace

from veilmq.admin.context import AdminContext
from veilmq.dates import format_time
from veilmq.errors import NotFound, refused
from veilmq.policy.consent.languages import read_language
from veilmq.policy.consent.notices import Notices, PurposeNotice, after_new_notice
from veilmq.policy.consent.states import ConsentAction, ConsentEvent, Evidence
from veilmq.policy.consent.subject_changes import PutConsents, PutNotice
from veilmq.policy.purposes.paths import check_purpose

MAX_NOTICE_LENGTH = 50_000
MAX_TOTAL_LENGTH = 50_000_000
"""The characters of all notices together, since every gateway keeps them in memory."""
OUTDATED_NOTICE = "nothing was recorded, as the notice has changed: load the page again, and read it"
_NOT_TEXT = re.compile(r"[\x00-\x08\x0b-\x1f\x7f\ud800-\udfff]")


class NoticeAdmin:
    def __init__(self, context: AdminContext) -> None:
        self._context = context
        self._subjects = context.policy.subjects

    async def add(
        self, purpose: str, text: str, language: str, *, requires_new_consent: bool = False
    ) -> tuple[PurposeNotice, int]:
        """Returns the notice, and the number of subjects whose grants it has ended.

        A language that the latest version lacks is its translation. Any other new text is a new version.
        """
        purpose, text, language = check_purpose(purpose), _read_text(text), read_language(language)
        async with self._context.lock:
            notices, now = self._subjects.notices, self._context.policy.time_of_day()
            own = notices.own(purpose)
            if not own and (doubt := self._subjects.catalog.warning_for(purpose)):
                raise refused(f"{doubt} A notice cannot be removed, so add its purpose first")
            latest = own[-1].version if own else 0
            earlier = next((one for one in own if (one.version, one.language) == (latest, language)), None)
            if earlier and earlier.text == text and not requires_new_consent:
                return earlier, 0
            if len(text) + sum(len(one.text) for one in notices) > MAX_TOTAL_LENGTH:
                raise refused(f"all notices together may have at most {MAX_TOTAL_LENGTH} characters")
            version = latest + 1 if earlier or requires_new_consent or not own else latest
            notice = PurposeNotice(purpose, version, language, text, now, requires_new_consent)
            expiries = [await asyncio.to_thread(self._expiries, notice)] if requires_new_consent else []
            ended = sum(len(one.acts) for one in expiries)
            await self._context.confirm(PutNotice(notice), *(expiries if ended else ()))
        return notice, ended

    def _expiries(self, notice: PurposeNotice) -> PutConsents:
        change, source = PutConsents([], {}), f"notice {notice.version} requires new consent"
        for subject in self._subjects.known.values():
            expiry = ConsentEvent(subject.name, notice.purpose, ConsentAction.EXPIRED, source=source)
            if (after := after_new_notice(subject.consents, expiry, notice.at)) != subject.consents:
                change.acts.append(expiry)
                change.results[subject.name] = after
        return change


def evidence_for(notices: Notices, grant: ConsentEvent, now: float) -> Evidence | None:
    """Checks and completes a grant's evidence. An import gets no defaults, as they might be untrue."""
    stated = grant.evidence or Evidence()
    if stated.given is not None and stated.given > now:
        raise refused(f"{format_time(stated.given)} is in the future: a time with no zone is read as UTC")
    if grant.imported and stated.notice is None:
        return grant.evidence
    shown = notices.version(grant.purpose, stated.notice)
    if stated.notice is not None and not shown:
        raise NotFound(f"{grant.purpose!r} has no notice {stated.notice}: see `veilmq purpose notices`")
    found = replace(stated, notice=shown[0].version, notice_of=shown[0].purpose) if shown else stated
    return found if grant.imported else replace(found, given=stated.given or now)


def predating(notices: Notices, grant: ConsentEvent) -> str | None:
    """A warning if the grant was given before its notice was added."""
    stated = grant.evidence or Evidence()
    if stated.given is None or stated.notice is None:
        return None
    added = min((one.at for one in notices.version(grant.purpose, stated.notice)), default=0)
    if stated.given >= int(added):
        return None
    return (
        f"it was given at {format_time(stated.given)}, but notice {stated.notice} was added only at "
        f"{format_time(int(added))}: check the date, and which notice they were shown"
    )


def supersession(notices: Notices, grant: ConsentEvent) -> str | None:
    """Why the grant, as it was stated, may be one of those that a notice has ended."""
    required, stated = notices.required(grant.purpose), grant.evidence or Evidence()
    if required is None:
        return None
    demand = f"notice {required.version} of {required.purpose!r} requires new consent"
    if stated.notice is not None:
        is_older = stated.notice < required.version and required in notices.of(grant.purpose)
        return f"{demand}: show it to them, and ask again" if is_older else None
    if grant.imported or (stated.given or required.at) < required.at:
        return f"{demand}, and this grant may be older: name the notice that they were shown"
    return None


def check_is_latest(notices: Notices, grant: ConsentEvent) -> None:
    """Refuses a grant from a page that did not show the present notice."""
    stated = grant.evidence or Evidence()
    latest = [(one.purpose, one.version, one.language) for one in notices.version(grant.purpose)]
    if (latest or grant.evidence) and (stated.notice_of, stated.notice, stated.language) not in latest:
        raise refused(OUTDATED_NOTICE)


def read_version(text: str) -> int:
    """A spreadsheet may write 2 as 2.0."""
    if not (found := re.fullmatch(r"[vV]?0*([1-9][0-9]{0,8})([.,]0+)?", text.strip())):
        raise refused(f"{text[:80]!r} is no version of a notice: write its number, such as 1")
    return int(found[1])


def shown_evidence(evidence: Evidence | Mapping[str, Any] | None) -> dict[str, Any]:
    stated = evidence if isinstance(evidence, Evidence) else Evidence(**evidence or {})
    return {**asdict(stated), "given": format_time(stated.given)}


def _read_text(text: str) -> str:
    """The same words are the same notice, however an editor has saved them."""
    lines = text.removeprefix("\ufeff").splitlines()
    text = normalize("NFC", "\n".join(map(str.rstrip, lines))).strip("\n")
    if not 0 < len(text) <= MAX_NOTICE_LENGTH:
        raise refused(f"a notice has from 1 to {MAX_NOTICE_LENGTH} characters: is it the right file?")
    if _NOT_TEXT.search(text) or text.startswith(("%PDF-", "{\\rtf")):
        raise refused("a notice is plain text: save it as a .txt file")
    return text
