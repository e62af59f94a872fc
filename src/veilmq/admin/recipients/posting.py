"""This module signs and posts one event, as the Standard Webhooks specification describes."""

import asyncio
import hmac
import secrets
import ssl
from base64 import b64decode, b64encode
from urllib.parse import urlsplit

import h11

from veilmq.store.tables.webhooks import Outgoing, Webhook

SECRET_PREFIX = "whsec_"
TIMEOUT = 15


def new_secret() -> str:
    return SECRET_PREFIX + b64encode(secrets.token_bytes(32)).decode()


async def post(hook: Webhook, event: Outgoing, tls: ssl.SSLContext | None, now: float) -> str | None:
    """Returns the problem, or None if the receiver took the event. It never repeats the receiver's text."""
    try:
        status = await asyncio.wait_for(_exchange(hook, event, tls, now), TIMEOUT)
    except TimeoutError:
        return f"it did not answer within {TIMEOUT} seconds"
    except ssl.SSLCertVerificationError as error:
        return f"its certificate is not trusted ({error.verify_message})"
    except (OSError, UnicodeError) as error:
        return f"it cannot be reached ({type(error).__name__})"
    except h11.ProtocolError:
        return "its answer is not HTTP"
    if 300 <= status < 400:
        return f"it answered {status}, and no redirect is followed"
    return None if 200 <= status < 300 else f"it answered {status}"


async def _exchange(hook: Webhook, event: Outgoing, tls: ssl.SSLContext | None, now: float) -> int:
    url, body = urlsplit(hook.url), event.body.encode()
    event_id, timestamp = (
        f"msg_{hook.id.removeprefix('wh_')}_{event.revision:x}_{event.position:x}",
        str(int(now)),
    )
    key = b64decode(hook.secret.removeprefix(SECRET_PREFIX))
    signature = hmac.digest(key, f"{event_id}.{timestamp}.".encode() + body, "sha256")
    headers = {
        "host": url.netloc,
        "user-agent": "veilmq",
        "connection": "close",
        "content-type": "application/json",
        "content-length": str(len(body)),
        "webhook-id": event_id,
        "webhook-timestamp": timestamp,
        "webhook-signature": f"v1,{b64encode(signature).decode()}",
    }
    target = (url.path or "/") + (f"?{url.query}" if url.query else "")
    request, http = (
        h11.Request(method="POST", target=target, headers=list(headers.items())),
        h11.Connection(h11.CLIENT),
    )
    reader, writer = await asyncio.open_connection(url.hostname, url.port or (443 if tls else 80), ssl=tls)
    try:
        writer.write(http.send(request) + http.send(h11.Data(data=body)))
        while not isinstance(answer := http.next_event(), h11.Response):
            if answer is h11.NEED_DATA:
                http.receive_data(await reader.read(1 << 14))
            elif not isinstance(answer, h11.InformationalResponse):
                raise ConnectionResetError
        return answer.status_code
    finally:
        writer.transport.abort()
