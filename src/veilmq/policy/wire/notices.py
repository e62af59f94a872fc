"""The topics on which the server speaks to one principal. Nobody else reads or writes them."""

from urllib.parse import quote

NOTICES = "veilmq/notices/"
"""The prefix of the topics on which the server notifies one principal. Nobody else reads or writes them."""


def notice_topic(principal: str) -> str:
    return NOTICES + "".join(quote(char, safe="") if char in "%/+#" else char for char in principal)
