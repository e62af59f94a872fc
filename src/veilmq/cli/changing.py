"""The flags and the output that all commands share which change a rule, a right, a binding or a consent."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from cyclopts import Parameter

from veilmq.cli.common import Data, Json, call, print_json, visible

MAX_PRINTED = 50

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
            say(f"  {one['text']}")
        if (more := len(preview["effects"]) - MAX_PRINTED) > 0:
            print(f"  and {more} more, which --json lists")
        if self.dry_run and preview["complete"] and not (preview["effects"] or preview["notes"]):
            print("No connected client or stored session would notice.")
        for note in preview["notes"]:
            say(f"Note: {note}")
        if self.dry_run and (sample := preview["sample"]):
            say("A recent message, as {purpose} would get it: {topic} {payload}".format_map(sample))


AS_USUAL = ChangeFlags()


def say(text: str) -> None:
    print(visible(text))
