"""A browser with no script, for what a real one would never send."""

import re
from contextlib import closing
from html import unescape
from http.client import HTTPConnection
from urllib.parse import urlencode, urlsplit


class Visitor:
    def __init__(self, url):
        self.address, self.cookies, self.csrf = urlsplit(url).netloc, {}, ""

    def ask(self, method, target, form=None, **headers):
        """Gives the status. The rest is in `text` and `headers`."""
        headers = {"Cookie": "; ".join(map("=".join, self.cookies.items())), **headers}
        with closing(HTTPConnection(self.address)) as connection:
            body = None if form is None else urlencode(form)
            connection.request(method, target.removeprefix(f"http://{self.address}"), body, headers)
            response = connection.getresponse()
            self.text, self.headers = response.read().decode(), response.headers
        for cookie in self.headers.get_all("set-cookie", []):
            self.cookies.update([cookie.partition(";")[0].split("=", 1)])
        self.csrf = next(iter(re.findall(r'name="csrf" value="(\w+)"', self.text)), self.csrf)
        return response.status

    @property
    def words(self):
        """The page as it is read, with no markup."""
        return " ".join(unescape(re.sub(r"<[^>]*>", "", self.text)).split())

    def get(self, target, **query):
        return self.ask("GET", target + "?" * bool(query) + urlencode(query))

    def post(self, target, **form):
        return self.ask("POST", target, {"csrf": self.csrf, **form})

    def hidden(self, **having):
        """The hidden fields of the page's first form that has these values and says what state it saw."""
        for form in self.text.split("<form"):
            found = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', form)
            fields = {name: unescape(value) for name, value in found}
            if "seen" in fields and having.items() <= fields.items():
                # A form's own tokens would make a second sending get the first answer.
                return {name: value for name, value in fields.items() if name not in ("csrf", "once")}
        raise AssertionError(f"there is no such form in: {self.words}")

    def confirm(self, target, **form):
        """Send a form, and then the page that asks to confirm it."""
        assert self.post(target, **form) == 200, self.words
        return self.post(target, **self.hidden(), action="confirm")

    def by_link(self, link):
        assert (self.get(link), self.get("/console/")) == (303, 200)
        return self

    def by_password(self, user, password):
        self.get("/login")
        return self.post("/login", user=user, password=password)
