"""The page that adds, changes, removes and previews a rule of any kind."""

from collections.abc import Iterable
from hashlib import sha256
from typing import Any, Literal

from fastapi import APIRouter, Request, Response
from msgspec import json

from veilmq.admin.preview.effects import Effect, Preview
from veilmq.errors import Refusal, refused
from veilmq.mqtt.codes import Reason
from veilmq.web.common import status_of
from veilmq.web.console import banner
from veilmq.web.console.editors.base import Editor, Form
from veilmq.web.console.editors.purposes import Presubscriptions, Purposes, Reservations
from veilmq.web.console.editors.retractable import SubjectFields, Templates, Views
from veilmq.web.console.editors.users import Users
from veilmq.web.console.rendering import render, url
from veilmq.web.console.site import Site

Section = Literal[
    "reservations", "purposes", "views", "subject_fields", "templates", "presubscriptions", "users"
]

MAX_IN_A_BANNER = 5


class _EditConflict(Refusal):
    """Saving would undo a change that the form does not show, such as a suspension."""


def routes(site: Site) -> APIRouter:
    router = APIRouter()
    kinds = Reservations, Purposes, Views, SubjectFields, Templates, Presubscriptions, Users
    by_section: dict[str, Editor[Any]] = {kind.section: kind(site) for kind in kinds}

    @router.get("/{section}/edit")
    async def show_form(request: Request, section: Section) -> Response:
        editor, query = by_section[section], request.query_params
        if not query or query.get("new"):
            prefilled = {
                one.name: query.get(one.name, "")
                for one in (*editor.keys, *editor.fields)
                if one.kind == "text"
            }
            return _form(request, editor, {**prefilled, "new": "yes"})
        return _form(request, editor, _current_values(editor, query))

    @router.post("/{section}/edit")
    async def submit(request: Request, section: Section) -> Response:
        editor, form = by_section[section], request.state.form
        if form.get("new"):  # A stray space would make a rule that protects nothing.
            form |= {field.name: form.get(field.name, "").strip() for field in editor.keys}
        try:
            return await _act(request, editor, form)
        except Refusal as refusal:
            if form.get("action") == "remove" or isinstance(refusal, _EditConflict):
                form = _current_values(editor, form)
            return _form(request, editor, form, status_of(refusal), problem=refusal.text)

    return router


def _current_values(editor: Editor[Any], form: Form) -> Form:
    keys = {field.name: form.get(field.name, "") for field in editor.keys}
    filled = editor.filled(editor.existing(form))
    return {**keys, **filled, "was": sha256(json.encode(filled)).hexdigest()}


def _digest(editor: Editor[Any], form: Form) -> str:
    """Hash the form's values, so that a preview counts only for the values that it was made from."""
    fields = (one for one in (*editor.keys, *editor.fields) if one.kind != "password")
    return sha256(json.encode([form.get(one.name, "") for one in fields])).hexdigest()


async def _act(request: Request, editor: Editor[Any], form: Form) -> Response:
    action, is_sure = form.get("action"), bool(form.get("sure"))
    # The first half of a double click may have gone to another gateway, and have done the work.
    if action == "remove" and is_sure and editor.is_removed(form):
        return _removed(request, editor, form)
    is_taken = bool(form.get("new")) and editor.find(editor.key(form)) is not None
    is_stale = not form.get("new") and form.get("was") != _current_values(editor, form)["was"]
    if action == "save" and (is_taken or is_stale) and await editor.is_saved(form):
        return _saved(request, editor, form)
    if is_stale:
        text = (
            f"nothing was saved, as someone changed this {editor.noun} meanwhile: this is how it stands now"
        )
        raise _EditConflict(Reason.IMPLEMENTATION_SPECIFIC_ERROR, text)
    if action == "remove":
        if not is_sure:
            if editor.is_removed(form):  # All that is left to do is to retract it.
                form = {**form, "retract": "on"}
            plan = await editor.previewer.of(editor.remove(editor.existing(form), form))
            return _form(request, editor, form, plan=plan, asking="remove")
        await editor.remove(editor.existing(form), form)
        return _removed(request, editor, form)
    rule = editor.read(form)
    if is_taken:
        raise refused(f"there is such a {editor.noun} already: open it from the list to change it")
    asking = "save" if editor.is_final(rule) else None
    unseen: list[str] = []
    if action != "save" or form.get("previewed") != _digest(editor, form) or (asking and not is_sure):
        plan = await editor.previewer.of(editor.save(rule, form))
        if action != "save" or plan.warnings or plan.notes or asking:
            return _form(request, editor, form, plan=plan, asking=asking)
        unseen = _in_short(plan.effects)
    await editor.save(rule, form)
    return _saved(request, editor, form, unseen)


def _in_short(effects: list[Effect]) -> list[str]:
    lines = [str(one) for one in effects[:MAX_IN_A_BANNER]]
    return [*lines, "further clients are affected"] if effects[MAX_IN_A_BANNER:] else lines


def _saved(request: Request, editor: Editor[Any], form: Form, effects: Iterable[str] = ()) -> Response:
    listing = url(editor.section, q=form.get(editor.keys[0].name))
    return banner.done(request, listing, f"Saved {editor.title(form)}", effects)


def _removed(request: Request, editor: Editor[Any], form: Form) -> Response:
    verb = "Retracted" if form.get("retract") else "Removed"
    return banner.done(request, url(editor.section), f"{verb} {editor.title(form)}")


def _form(
    request: Request,
    editor: Editor[Any],
    values: Form,
    status: int = 200,
    *,
    problem: str = "",
    plan: Preview | None = None,
    asking: str | None = None,
) -> Response:
    values = {**values, "previewed": _digest(editor, values) if plan else ""}
    return render(
        request, "edit", status, editor=editor, values=values, problem=problem, plan=plan, asking=asking
    )
