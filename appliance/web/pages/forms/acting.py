"""The views for every form: show it, ask before anything is destroyed, run its command, and report the outcome."""

import re
from collections.abc import Mapping
from contextlib import suppress
from urllib.parse import urlencode

from flask import Blueprint, abort, redirect, render_template, request, url_for
from flask.typing import ResponseReturnValue

from appliance.confirmation import code_of
from appliance.errors import UnconfirmedError
from appliance.operator import dispatch
from appliance.web import context
from appliance.web.pages import asking, frame, owners
from appliance.web.pages.forms import binding, editing
from appliance.web.pages.forms.action import Action
from appliance.web.pages.forms.actions import ACTIONS
from appliance.web.pages.forms.fields import Typed

views = Blueprint("acting", __name__)

_CHANGED = "nothing was done, since this has changed after it was shown"
_RECHECK = f"{_CHANGED}. Here it is as it stands now."


@views.app_template_global()
def may(name: str) -> bool:
    return ACTIONS[name].is_allowed


@views.app_template_global()
def address_of(name: str, values: dict[str, object]) -> str:
    """Return the URL of an action's form, with these values and a way back to this page."""
    return _form_address(name, values | {"back": back_here()})


@views.app_template_global()
def back_here() -> str:
    return url_for("overview.show") if request.endpoint == "overview.live" else frame.here()


@views.app_template_global()
def shown_code(state: object) -> str:
    """Return the confirmation code of an action's `state`, for a button whose own page shows that state."""
    return code_of([state])


@views.get("/do/<name>")
def form(name: str) -> ResponseReturnValue:
    action, typed = ACTIONS.get(name) or abort(404), Typed(request.args)
    if not action.is_allowed:
        abort(403, f"`{action.command_name}` needs the service role.")
    try:
        _name_patient(action, typed)
    except owners.WhoseError as error:
        return _choice(name, typed, error)
    editing.begin(action, typed)
    if action.warning and all(typed.get(one.name) for one in action.fields(rare=False)):
        return _warning(action, typed)
    if action.state and not action.warning:
        typed[binding.SHOWN] = binding.present_code(action, typed)
    return _page(action, typed, action.about(typed))


@views.post("/do/<name>")
def submit(name: str) -> ResponseReturnValue:
    action, typed = ACTIONS.get(name) or abort(404), Typed(request.form)
    try:
        # A role that may not is refused by the command, which audits that.
        if action.is_allowed and (question := _question(action, typed)):
            return question
        values = action.values(typed) | {"confirm": binding.confirmation(action, typed)}
        if action.download:
            return action.download(action.command, values)
        _run(action, typed, values)
    except owners.WhoseError as error:
        return _choice(name, typed, error), 409
    except UnconfirmedError as error:
        return _ask_for_words(action, typed, error)
    except dispatch.EXPECTED as error:
        if not action.is_allowed:
            abort(403, f"`{action.command_name}` needs the service role.")
        if action.labels:
            return _page(action, typed, _known_about(action, typed), problem=dispatch.explain(error)), 422
        frame.notify("problem", dispatch.explain(error))
        return redirect(_back(action, typed), 303)
    binding.forget(action, typed)
    return redirect(url_for(action.home) if action.leaves else _back(action, typed), 303)


def _question(action: Action, typed: Typed) -> ResponseReturnValue | None:
    """The page that the person has to answer before the command may run, if there is one."""
    _name_patient(action, typed)
    if clashes := editing.catch_up(action, typed):
        problem = f"{_CHANGED}: {'; '.join(clashes)}. Send the form again to put your values in their place."
        return _page(action, typed, action.about(typed), problem=problem), 409
    if action.warning:
        asking.words_for(action.command, action.values(typed))  # What is missing is said before the question.
        if not typed.get("sure"):
            return _warning(action, typed)
        shown = binding.answered_code(binding.SHOWN, action, typed)
        if shown and shown != binding.present_code(action, typed):
            return _warning(action, typed, problem=_RECHECK), 409
    elif (shown := typed.get(binding.SHOWN)) and shown != (code := binding.present_code(action, typed)):
        typed[binding.SHOWN] = code
        return _page(action, typed, action.about(typed), problem=_RECHECK), 409
    return None


def _name_patient(action: Action, typed: Typed) -> None:
    """Put the handle of the study's patient into the form, so that it can reach nobody else."""
    if action.study_key and (uid := typed.get(action.study_key)) and (found := owners.owners_of(uid)):
        typed["patient"] = owners.choose(uid, found, typed.get("patient"))["handle"]


def _choice(name: str, typed: Typed, error: owners.WhoseError) -> str:
    """Render a page that lists the study's patients, each with a link that begins the action again."""
    action = ACTIONS[name]
    kept = {key: typed[key] for key in action.fixed if typed.get(key)} | {"back": _back(action, typed)}
    forms = {one["handle"]: _form_address(name, kept | {"patient": one["handle"]}) for one in error.owners}
    return render_template("identities.html", choice=error, action=action, links=forms, section=action.home)


def _warning(action: Action, typed: Typed, problem: str = "") -> str:
    # The code is made first: a change while the page is being made then leads to another question.
    typed[binding.SHOWN] = binding.present_code(action, typed)
    page = _page(action, typed, action.about(typed), is_asking=True, problem=problem)
    binding.remember(binding.SHOWN, action, typed, typed[binding.SHOWN])
    return page


def _ask_for_words(action: Action, typed: Typed, question: UnconfirmedError) -> ResponseReturnValue:
    answered, problem, status = binding.answered_code(binding.CODE, action, typed), "", 200
    if typed.get("confirm") and answered == question.code:
        problem, status = "those are not the words", 422
    elif typed.get("confirm"):
        problem, status = "nothing was done: this is not what was last shown. Read it, and answer again.", 409
    binding.remember(binding.CODE, action, typed, question.code)
    typed[binding.CODE] = question.code
    return _page(action, typed, _known_about(action, typed), problem=problem, unconfirmed=question), status


def _run(action: Action, typed: Typed, values: dict[str, object]) -> None:
    """Run the command, and leave a notice of what it has changed."""
    applies, before = action.applies(typed), _watched(action, typed)
    result = asking.run(action.command, values)
    has_changed = applies and not action.did_nothing(result) and (before is None or before != _watched(action, typed))
    frame.notify("done" if has_changed else "warning", action.notice(result, has_changed=has_changed))
    for remark in action.remarks(result):
        frame.notify("warning", remark)


def _watched(action: Action, typed: Typed) -> object:
    """Read what the action compares before and after its command. None if it has nothing, or on a failure."""
    with suppress(*dispatch.EXPECTED):
        return action.watched(typed) if action.watched else None
    return None


def _page(action: Action, typed: Typed, about: object, **state: object) -> str:
    state |= {"back": _back(action, typed), "filled": [key for key, value in typed.items() if value]}
    state |= {"partition_named": _partition_named(action, typed)}
    return render_template("form.html", action=action, typed=typed, about=about, section=action.home, **state)


def _partition_named(action: Action, typed: Typed) -> str:
    """Return the title of the partition that the form affects, or "All partitions". Empty if there is only one."""
    if len(titles := context.visitor().command_context.settings.current().titles) == 1:
        return ""
    return "All partitions" if action.is_for_all_partitions(typed) else titles.get(frame.partition(), "")


def _form_address(name: str, values: Mapping[str, object]) -> str:
    query = urlencode({key: value for key, value in values.items() if value})
    return frame.in_this_partition(f"{url_for('acting.form', name=name, partition=None)}?{query}")


def _known_about(action: Action, typed: Typed) -> object:
    """Describe what the action concerns from the page's own values, since what was typed may be the mistake."""
    try:
        return action.about(Typed({key: typed.get(key, "") for key in action.fixed}))
    except dispatch.EXPECTED:
        return []


def _back(action: Action, typed: Typed) -> str:
    """Return the URL to go back to: always a page of ours in this partition, whatever a link has asked for."""
    wanted = typed.get("back", "")
    is_ours = re.fullmatch(r"/(?!/)[!-\[\]-~]*", wanted)
    return frame.in_this_partition(wanted) if is_ours else url_for(action.home)
