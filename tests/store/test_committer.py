"""A change that comes after the store has closed is refused."""

import asyncio

import pytest

from veilmq.errors import Refusal
from veilmq.policy.changes import Clear
from veilmq.store.committer import Committer


def test_a_change_after_closing_is_refused():
    async def change_late():
        committer = Committer(None, None, None, None, None)
        await committer.close()
        await asyncio.wait_for(committer.confirm(Clear()), 5)

    with pytest.raises(Refusal, match="stopping"):
        asyncio.run(change_late())
