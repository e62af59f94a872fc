"""The operator's side of a `World`: the real users, consent book, rules and eraser."""

import asyncio

from veilmq.admin.bindings import BindingAdmin
from veilmq.admin.consents import ConsentAdmin
from veilmq.admin.context import AdminContext
from veilmq.admin.erasure.eraser import Eraser
from veilmq.admin.rules import RuleAdmin
from veilmq.identity.users import Users
from veilmq.policy.wire.syntax import Syntax


def finish(coroutine):
    """Nothing in a `World` waits, so no event loop is needed."""
    try:
        coroutine.send(None)
    except StopIteration as stop:
        return stop.value
    raise AssertionError("it waited for something")


class Absent:
    """An empty audit, and a cleaner that leaves the broker's copies for the decision alone to withhold."""

    def beyond_reach(self):
        return ()

    async def now_withheld(self, _):
        return []

    async def read(self, *_):
        return {}

    @property
    def addresser(self):
        return self

    async def erasure(self, *_):
        return "", {}

    catch_up = flush = scrub = clean = find = remember = read


class Office:
    def __init__(self, world, commit):
        """`commit` stores changes and puts them in force."""

        async def confirm(*changes):
            commit(*changes)

        policy, limits, absent = world.policy, world.services.limits, Absent()
        context = AdminContext(policy, limits, Syntax(), confirm, asyncio.Lock())
        self.users = Users(policy.directory, limits, None, confirm, asyncio.Lock())
        self.consents, self.rules = ConsentAdmin(context), RuleAdmin(context)
        self.bindings = BindingAdmin(context)
        self.eraser = Eraser(context, self.users, absent, absent, absent, absent, asyncio.Lock())
