"""Tie a confirmation to what its question showed, so that it does not hold for objects that have since changed.

A form carries a code made from the objects that it showed. The session remembers the codes of its latest questions,
for scripts that send an answer without the hidden fields.
"""

import json

from appliance.confirmation import code_of
from appliance.web.pages import frame
from appliance.web.pages.forms.action import Action
from appliance.web.pages.forms.fields import Typed

SHOWN = "shown"  # The field with the code of what a form or its warning showed.
CODE = "code"  # The field with the code of a command's own question, whose words are typed.

_MAX_REMEMBERED = 200
_MAX_SUBJECT_CHARACTERS = 200


def present_code(action: Action, typed: Typed) -> str:
    """The code of the action's objects as they are now."""
    return code_of([(action.state or action.about)(typed)])


def remember(field: str, action: Action, typed: Typed, code: str) -> None:
    questions = frame.session().questions
    questions.pop(key := _key(field, action, typed), None)
    questions[key] = code
    for oldest in list(questions)[:-_MAX_REMEMBERED]:
        questions.pop(oldest, None)


def forget(action: Action, typed: Typed) -> None:
    for field in (SHOWN, CODE):
        frame.session().questions.pop(_key(field, action, typed), None)


def answered_code(field: str, action: Action, typed: Typed) -> str | None:
    """Return the code of the question being answered: the form's, or else that of the session's last such one.

    None if there was no question.
    """
    return typed.get(field) or frame.session().questions.get(_key(field, action, typed))


def confirmation(action: Action, typed: Typed) -> str:
    """Return the value for `--confirm`: the typed words and their question's code.

    It is empty if no words were typed or the question was never asked, so that the command asks.
    """
    words, code = typed.get("confirm", "").strip(' "'), answered_code(CODE, action, typed)
    if not words or code is None:
        return ""
    return words if words.endswith(code) else f"{words} {code}"


def _key(field: str, action: Action, typed: Typed) -> str:
    subject = [typed.get(key, "")[:_MAX_SUBJECT_CHARACTERS] for key in action.fixed[:1]]
    return json.dumps([field, frame.partition(), action.title, *subject])
