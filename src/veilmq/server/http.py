"""Starts the HTTP listeners: the admin port with every route, and an HTTPS port for the authority."""

import asyncio
import socket
from contextlib import AsyncExitStack
from functools import partial
from urllib.parse import urlsplit

from starlette.types import Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from veilmq.arrowhead.authority import Authority
from veilmq.config.settings import Settings
from veilmq.server.http_tls import HttpTls
from veilmq.transport import sockets, tls
from veilmq.transport.tls import common_name
from veilmq.web import app as admin
from veilmq.web.arrowhead import app as arrowhead
from veilmq.web.arrowhead.guard import CERTIFIED_NAME
from veilmq.web.callers import Callers
from veilmq.web.common import Backend
from veilmq.web.console.site import Site
from veilmq.web.middleware import Readiness, only_for_hosts, unless_stale
from veilmq.web.previews import with_previews


async def start_http(
    stack: AsyncExitStack,
    settings: Settings,
    backend: Backend,
    site: Site | None,
    authority: Authority,
    callers: Callers,
    admin_socket: socket.socket,
    admin_tls: HttpTls,
    readiness: Readiness,
) -> str | None:
    """Start the listeners, and return the HTTPS URL if there is one."""
    own, url = settings.authority, None
    authority_app = admin.on_first_request(lambda: arrowhead.build(authority, callers, own.cloud))
    authority_app = with_previews(authority_app, backend.previewer)
    if own.cert_file:
        context = tls.server_context(
            own.cert_file, own.key_file, own.client_ca_file, certificate_required=False
        )
        shared = settings.workers > 1
        listener = sockets.listen(own.https_host, own.https_port, "authority.https_port", shared=shared)
        stack.enter_context(listener)
        url, alone = sockets.url_of("https", listener), unless_stale(authority_app, readiness)
        await stack.enter_async_context(
            admin.serving_http(alone, listener, context, _ClientCertificateProtocol)
        )
    api = admin.on_first_request(lambda: admin.build(backend, site, callers, readiness))
    pages = admin.on_first_request(partial(admin.build_pages, site)) if site else None
    public_host = urlsplit(settings.http_url or "").hostname or "localhost"
    names = [settings.http_host, public_host, *settings.http_names]
    routed = admin.on_one_port(with_previews(api, backend.previewer), authority_app, pages)
    app = only_for_hosts(names, unless_stale(routed, readiness))
    await stack.enter_async_context(admin.serving_http(app, admin_socket, admin_tls.context))
    stack.callback(authority.revocations.close)
    return url


class _ClientCertificateProtocol(H11Protocol):
    """Passes the client certificate's common name to the application, which uvicorn does not do."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        if certificate := transport.get_extra_info("peercert"):
            app, name = self.app, common_name(certificate)

            async def certified(scope: Scope, receive: Receive, send: Send) -> None:
                await app({**scope, CERTIFIED_NAME: name}, receive, send)

            self.app = certified
