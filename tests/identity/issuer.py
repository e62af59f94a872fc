"""An outside issuer. It builds tokens from their parts, so they owe nothing to the verifier's library."""

import json
import time
from base64 import urlsafe_b64encode
from functools import cache
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa

from tests.support.raw import MARKER


def base64(value):
    raw = value if isinstance(value, bytes) else json.dumps(value).encode()
    return urlsafe_b64encode(raw).rstrip(b"=").decode()


@cache
def rsa_key(_name, bits=2048):
    return rsa.generate_private_key(65537, bits)


def public_pem(key):
    form = serialization.Encoding.PEM, serialization.PublicFormat.SubjectPublicKeyInfo
    return key.public_key().public_bytes(*form).decode()


def private_pem(key):
    form = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    return key.private_bytes(*form).decode()


def showing(*tokens, system=None):
    pairs = [("arrowheadToken", token) for token in tokens]
    return {"user_properties": pairs + [("systemName", system)] * bool(system)}


class Issuer:
    def __init__(self, name="https://login.example", key="first"):
        self.name, self.key_id, self.key = name, key, rsa_key(key)

    def trusted_by(self, site, **terms):
        site.api("PUT", "issuers", {"name": self.name, "public_key": public_pem(self.key), **terms})
        self.gateway_url = site.url
        return self

    def jwk(self):
        modulus = self.key.public_key().public_numbers().n.to_bytes(256)
        return {"kty": "RSA", "kid": self.key_id, "n": base64(modulus), "e": "AQAB"}

    def sign(self, claims, **header):
        header = {"alg": "RS256", "kid": self.key_id, **header}
        text = f"{base64(header)}.{base64({k: v for k, v in claims.items() if v is not None})}"
        digest = {"RS384": hashes.SHA384, "RS512": hashes.SHA512}.get(header["alg"], hashes.SHA256)
        return f"{text}.{base64(self.key.sign(text.encode(), padding.PKCS1v15(), digest()))}"

    def login(self, sub="ann", lifetime=300, header=None, **claims):
        usual = {"iss": self.name, "sub": sub, "exp": time.time() + lifetime}
        return self.sign({**usual, "acl": {"all": ["fleet/#", MARKER]}, **claims}, **header or {})

    def paper(self, system="panel", topic="solar/power", action="PUBLISH", **claims):
        usual = {"systemName": system, "resourceUrl": f"{self.gateway_url}#{topic}", "action": action}
        return self.sign({**usual, **claims}, iss=self.name)


class KeyServer(HTTPServer):
    def __init__(self, *issuers):
        super().__init__(("127.0.0.1", 0), _KeyRoute)
        self.url, self.status, self.requests = f"http://127.0.0.1:{self.server_port}/keys", 200, 0
        self.origin = self.url.removesuffix("/keys")
        self.pages = {}
        self.publish(*issuers)
        Thread(target=self.serve_forever, args=[0.01], daemon=True).start()

    def publish(self, *issuers):
        self.document = {"keys": [issuer.jwk() for issuer in issuers]}

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class _KeyRoute(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        self.send_response(self.server.status)
        self.send_header("Location", self.server.url)
        self.end_headers()
        self.wfile.write(json.dumps(self.server.pages.get(self.path, self.server.document)).encode())

    def log_message(self, *_):
        pass
