"""This table says who may call each HTTP route: of the admin API, the console and the authority.

An admin may call every route. A route that the table lacks is for admins only, and fails
`tests/web/test_roles.py`.
"""

from enum import Enum

from starlette.routing import compile_path

from veilmq.policy.access.principals import Principal
from veilmq.policy.access.roles import Role


class Audience(Enum):
    ANYONE = "anyone"
    SUBJECT = "the holder of a subject's link"
    ANY_USER = "any user"
    ANY_ROLE = "any role"
    AUDITOR = "auditor"
    RECORDER = "consent-recorder"
    OFFICER = "privacy-officer"
    ADMIN = "admin"


ANYONE, SUBJECT, ANY_USER, ANY_ROLE, AUDITOR, RECORDER, OFFICER, ADMIN = Audience

_ROLES: dict[Audience, tuple[Role, ...]] = {
    ANY_ROLE: tuple(Role),
    AUDITOR: (Role.AUDITOR, Role.PRIVACY_OFFICER),
    RECORDER: (Role.CONSENT_RECORDER, Role.PRIVACY_OFFICER),
    OFFICER: (Role.PRIVACY_OFFICER,),
}

# A route for auditors must change nothing, and show no payload.
ROUTES: dict[str, Audience] = {
    # The admin API: the server.
    "GET /healthz": ANYONE,
    "HEAD /healthz": ANYONE,
    "GET /readyz": ANYONE,
    "HEAD /readyz": ANYONE,
    "GET /openapi.json": ANY_ROLE,
    "HEAD /openapi.json": ANY_ROLE,
    "POST /v1/console/link": ANY_ROLE,
    "GET /metrics": AUDITOR,
    "GET /v1/status": AUDITOR,
    "GET /v1/explain": AUDITOR,
    "POST /v1/explain": ADMIN,
    "POST /v1/clock/accept": ADMIN,
    "POST /v1/doctor": ADMIN,
    "GET /v1/discovery": ADMIN,
    "PUT /v1/discovery": ADMIN,
    "GET /v1/sessions": ADMIN,
    "DELETE /v1/sessions": ADMIN,
    "GET /v1/sessions/one": ADMIN,
    # The admin API: the audit.
    "GET /v1/audit/report": AUDITOR,
    "GET /v1/audit/log": AUDITOR,
    "GET /v1/audit/checkpoint": AUDITOR,
    "GET /v1/audit/verify": AUDITOR,
    "POST /v1/audit/verify": AUDITOR,
    "GET /v1/audit/public-key": AUDITOR,
    "POST /v1/audit/export": AUDITOR,
    "GET /v1/reports/ropa": AUDITOR,
    "POST /v1/audit/rotate-key": ADMIN,
    # The admin API: people.
    "GET /v1/consents": RECORDER,
    "POST /v1/consents": RECORDER,
    "GET /v1/consents/import": RECORDER,
    "POST /v1/consents/import": RECORDER,
    "GET /v1/consents/history": RECORDER,
    "GET /v1/subjects/bindings": OFFICER,
    "PUT /v1/subjects/bindings": OFFICER,
    "DELETE /v1/subjects/bindings": OFFICER,
    "POST /v1/subjects/handover": OFFICER,
    "POST /v1/subjects/import": OFFICER,
    "POST /v1/subjects/pseudonyms": OFFICER,
    "POST /v1/subjects/erase": OFFICER,
    "POST /v1/subjects/link": OFFICER,
    "DELETE /v1/subjects/link": OFFICER,
    "GET /v1/subjects/export": OFFICER,
    "GET /v1/subjects/restrictions": OFFICER,
    "PUT /v1/subjects/restrictions": OFFICER,
    "DELETE /v1/subjects/restrictions": OFFICER,
    "GET /v1/subjects/leftovers": AUDITOR,
    "DELETE /v1/subjects/leftovers": OFFICER,
    # The admin API: recipients. A confirmation's token is its credential.
    "POST /v1/erasures/confirm": ANYONE,
    "GET /v1/erasures": AUDITOR,
    "GET /v1/erasures/receipt": AUDITOR,
    "GET /v1/webhooks": AUDITOR,
    "POST /v1/webhooks": ADMIN,
    "DELETE /v1/webhooks": ADMIN,
    # The admin API: rules.
    "GET /v1/purposes": ANY_ROLE,
    "GET /v1/purposes/notices": ANY_ROLE,
    "POST /v1/purposes/notices": ADMIN,
    "GET /v1/policy": AUDITOR,
    "GET /v1/reservations": AUDITOR,
    "GET /v1/views": AUDITOR,
    "GET /v1/presubscriptions": AUDITOR,
    "GET /v1/subjects/templates": AUDITOR,
    "GET /v1/subjects/fields": AUDITOR,
    "GET /v1/scopes": AUDITOR,
    "PUT /v1/purposes": ADMIN,
    "DELETE /v1/purposes": ADMIN,
    "PUT /v1/reservations": ADMIN,
    "DELETE /v1/reservations": ADMIN,
    "PUT /v1/views": ADMIN,
    "DELETE /v1/views": ADMIN,
    "PUT /v1/presubscriptions": ADMIN,
    "DELETE /v1/presubscriptions": ADMIN,
    "PUT /v1/subjects/templates": ADMIN,
    "DELETE /v1/subjects/templates": ADMIN,
    "PUT /v1/subjects/fields": ADMIN,
    "DELETE /v1/subjects/fields": ADMIN,
    "POST /v1/purposes/import": ADMIN,
    "POST /v1/policy/import": ADMIN,
    "DELETE /v1/scopes": ADMIN,
    # The admin API: logins. Whoever can change one can reach every role.
    "GET /v1/users": AUDITOR,
    "GET /v1/issuers": AUDITOR,
    "GET /v1/issuers/roles": AUDITOR,
    "PUT /v1/users": ADMIN,
    "PATCH /v1/users": ADMIN,
    "DELETE /v1/users": ADMIN,
    "PUT /v1/users/status": ADMIN,
    "PUT /v1/issuers": ADMIN,
    "DELETE /v1/issuers": ADMIN,
    "PUT /v1/issuers/roles": ADMIN,
    "DELETE /v1/issuers/roles": ADMIN,
    "POST /v1/users/import": ADMIN,
    "POST /v1/tokens": ADMIN,
    "POST /v1/tokens/inspect": ADMIN,
    "POST /v1/tokens/revoke": ADMIN,
    "POST /v1/tokens/rotate": ADMIN,
    # The console: its frame.
    "GET /login": ANYONE,
    "POST /login": ANYONE,
    "GET /login/{name}": ANYONE,
    "GET /console": ANY_ROLE,
    "GET /console/static/{name}": ANY_ROLE,
    "POST /console/logout": ANY_ROLE,
    # The console: watching.
    "GET /console/": AUDITOR,
    "GET /console/clients": AUDITOR,
    "GET /console/bridges": AUDITOR,
    "GET /console/explain": AUDITOR,
    "GET /console/explain/unassigned": AUDITOR,
    "GET /console/audit/entry": AUDITOR,
    "GET /console/audit": AUDITOR,
    "POST /console/audit": AUDITOR,
    "GET /console/audit/export": AUDITOR,
    "POST /console/audit/export": AUDITOR,
    "GET /console/audit/public-key": AUDITOR,
    "GET /console/audit/checkpoint": AUDITOR,
    "GET /console/ropa": AUDITOR,
    "GET /console/ropa/download": AUDITOR,
    "POST /console/audit/rotate-key": ADMIN,
    "POST /console/leftovers": OFFICER,
    "POST /console/explain": ADMIN,
    "GET /console/queues": ADMIN,
    "GET /console/discovery": ADMIN,
    "GET /console/queues/end": ADMIN,
    "POST /console/queues/end": ADMIN,
    # The console: people.
    "GET /console/consents": RECORDER,
    "GET /console/consents/unasked": RECORDER,
    "GET /console/imports": RECORDER,
    "GET /console/consents/subject": RECORDER,
    "POST /console/consents/subject": RECORDER,
    "GET /console/consents/record": RECORDER,
    "POST /console/consents/record": RECORDER,
    "GET /console/imports/consents": RECORDER,
    "POST /console/imports/consents": RECORDER,
    "POST /console/consents/link": OFFICER,
    "GET /console/consents/export": OFFICER,
    "GET /console/bindings": OFFICER,
    "GET /console/bindings/unassigned": OFFICER,
    "GET /console/consents/erase": OFFICER,
    "POST /console/consents/erase": OFFICER,
    "GET /console/consents/pseudonyms": OFFICER,
    "POST /console/consents/pseudonyms": OFFICER,
    "GET /console/bindings/bind": OFFICER,
    "POST /console/bindings/bind": OFFICER,
    "GET /console/bindings/unbind": OFFICER,
    "POST /console/bindings/unbind": OFFICER,
    "GET /console/bindings/handover": OFFICER,
    "POST /console/bindings/handover": OFFICER,
    "GET /console/imports/bindings": OFFICER,
    "POST /console/imports/bindings": OFFICER,
    "GET /console/consents/restrict": OFFICER,
    "POST /console/consents/restrict": OFFICER,
    "GET /console/erasures": AUDITOR,
    "GET /console/webhooks": ADMIN,
    "POST /console/webhooks": ADMIN,
    "POST /console/webhooks/remove": ADMIN,
    # The console: rules.
    "GET /console/purposes": ANY_ROLE,
    "GET /console/purposes/notices": ANY_ROLE,
    "GET /console/purposes/notices/add": ADMIN,
    "POST /console/purposes/notices/add": ADMIN,
    "GET /console/reservations": AUDITOR,
    "GET /console/views": AUDITOR,
    "GET /console/subject_fields": AUDITOR,
    "GET /console/templates": AUDITOR,
    "GET /console/presubscriptions": AUDITOR,
    "GET /console/users": AUDITOR,
    "GET /console/{section}/edit": ADMIN,
    "POST /console/{section}/edit": ADMIN,
    "GET /console/imports/purposes": ADMIN,
    "POST /console/imports/purposes": ADMIN,
    "GET /console/fences": ADMIN,
    "POST /console/fences": ADMIN,
    "GET /console/fences/one": ADMIN,
    "POST /console/fences/one": ADMIN,
    "GET /console/fences/one/remove": ADMIN,
    "POST /console/fences/one/remove": ADMIN,
    # A subject's own page.
    "GET /my/{token}": SUBJECT,
    "POST /my/{token}": SUBJECT,
    "GET /my/{token}/erase": SUBJECT,
    "POST /my/{token}/erase": SUBJECT,
    "GET /my/{token}/": SUBJECT,
    "GET /my/{token}/download": SUBJECT,
    # The authority's Arrowhead routes. A role adds nothing here.
    "GET /serviceregistry/echo": ANYONE,
    "GET /authorization/echo": ANYONE,
    "GET /orchestrator/echo": ANYONE,
    "GET /authorization/publickey": ANYONE,
    "GET /authorization/jwks": ANYONE,
    "POST /serviceregistry/register": ANY_USER,
    "POST /serviceregistry/query": ANY_USER,
    "POST /orchestrator/orchestration": ANY_USER,
    "DELETE /serviceregistry/unregister": ANY_USER,
    "GET /authorization/revocations": ANY_USER,
    "GET /serviceregistry/mgmt": ADMIN,
    "POST /serviceregistry/mgmt": ADMIN,
    "GET /serviceregistry/mgmt/systems": ADMIN,
    "POST /serviceregistry/mgmt/systems": ADMIN,
    "GET /authorization/mgmt/intracloud": ADMIN,
    "POST /authorization/mgmt/intracloud": ADMIN,
    "DELETE /serviceregistry/mgmt/{entry_id:int}": ADMIN,
    "DELETE /serviceregistry/mgmt/systems/{system_id:int}": ADMIN,
    "DELETE /authorization/mgmt/intracloud/{rule_id:int}": ADMIN,
}

_WITH_PARAMETERS = [
    (route.split()[0], compile_path(route.split()[1])[0], audience)
    for route, audience in ROUTES.items()
    if "{" in route
]


def audience_of(method: str, path: str) -> Audience:
    if exact := ROUTES.get(f"{method} {path}"):
        return exact
    found = {audience for one, pattern, audience in _WITH_PARAMETERS if one == method and pattern.match(path)}
    return found.pop() if len(found) == 1 else ADMIN


def objection(principal: Principal, method: str, path: str) -> str | None:
    """Why a caller who has logged in may not call the route, or None if they may."""
    audience = audience_of(method, path)
    roles = _ROLES.get(audience, ())
    if principal.admin or audience in (ANYONE, ANY_USER) or not principal.roles.isdisjoint(roles):
        return None
    needed = f", and lacks the role {' or '.join(roles)}" if roles else ""
    return f"{principal.name} is not an admin{needed}"
