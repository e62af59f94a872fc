"""The flags and the output that all commands share which change a rule, a right, a binding or a consent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from cyclopts import Parameter

from veilmq.cli.common import Data, Json, call, print_json, visible

MAX_PRINTED = 50
_VERBS = {"gains": "gains", "loses": "loses", "view": "reads"}

Report = str | Callable[[Any], object]
"""What to say once the change is made: a line, or a function that prints the route's answer."""


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class ChangeFlags:
    dry_run: Annotated[
        bool, Parameter(help="Show whom the change would affect, and change nothing.", show_default=False)
    ] = False
    as_json: Json = False
    data: Data = None

    def change(
        self, report: Report, method: str, path: str, body: object = None, /, **query: str | None
    ) -> None:
        wish = {"dry_run" if self.dry_run else "effects": "true"}
        answer = call(self.data, method, path, body, **query, **wish)
        self.show("This is a dry run: nothing was changed." if self.dry_run else report, answer)

    def submit(self, path: str, body: dict[str, Any]) -> Any:
        """Call a route that has a dry run of its own, with a result."""
        return call(self.data, "POST", path, {"dry_run": self.dry_run, **body}, effects="true")

    def show(self, report: Report, answer: dict[str, Any]) -> None:
        preview = {name: value for name, value in answer.items() if name != "result"}
        result = answer.get("result")
        if self.as_json:
            own = result if isinstance(result, dict) else {}
            print_json({**own, **preview, "notes": [*own.get("notes", ()), *preview["notes"]]})
            return
        if isinstance(report, str):
            say(report)
        else:
            report(result)
        for one in preview["effects"][:MAX_PRINTED]:
            say(f"  {_described(one)}")
        if (more := len(preview["effects"]) - MAX_PRINTED) > 0:
            print(f"  and {more} more, which --json lists")
        for note in preview["notes"]:
            say(f"Note: {note}")
        if self.dry_run and (sample := preview["sample"]):
            say("A recent message, as {purpose} would get it: {topic} {payload}".format_map(sample))


AS_USUAL = ChangeFlags()


def say(text: str) -> None:
    print(visible(text))


def _described(effect: dict[str, Any]) -> str:
    about = [effect["principal"], *([] if effect["connected"] else ["offline"])]
    who = f"{effect['client_id']} ({', '.join(about)})"
    if effect["filter"] is None:
        return f"{who} is disconnected: {effect['detail']}"
    spared, purpose = effect["except"], effect["purpose"]
    but = f", except {', '.join(spared[:5])}{', …' if spared[5:] else ''}," if spared else ""
    meant = f" for {purpose}" if purpose else ""
    return f"{who} {_VERBS[effect['effect']]} {effect['filter']}{but}{meant}: {effect['detail']}"
