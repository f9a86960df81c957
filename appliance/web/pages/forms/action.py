"""Describe a form: the command that it runs, its wording, and which of the command's arguments it shows."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

from flask import Response

from appliance.operator.table import Access, Argument, Command
from appliance.web import context
from appliance.web.pages.asking import command_named, key_of
from appliance.web.pages.forms import fields
from appliance.web.pages.forms.fields import Field, Shape, Typed

Facts = list[tuple[str, object]]


@dataclass(frozen=True)
class Action:
    """One thing that a person can do from the pages: a command, and the form that runs it."""

    command_name: str
    title: str
    home: str  # The endpoint of the page that it belongs to.
    done: str | Callable[[Any], str] = "{0}"  # The notice: a format for the command's result, or a function of it.
    fixed: tuple[str, ...] = ()  # Arguments that the page supplies.
    labels: Mapping[str, str] = field(default_factory=dict)  # Arguments that a person fills in.
    shapes: Mapping[str, Shape] = field(default_factory=dict)
    rare: tuple[str, ...] = ()  # Folded away. With these go all arguments that have no label.
    warning: str = ""  # If there is one, a second step asks whether to go ahead.
    about: Callable[[Typed], Facts] = lambda typed: []  # Whom or what it concerns.
    start: Callable[[Typed], Mapping[str, list[str]]] = lambda typed: {}  # The values that the form begins with.
    download: Callable[[Command, Mapping[str, object]], Response] | None = None  # Runs it, and answers with a file.
    for_service: bool = False  # With these values, the command refuses the other role.
    leaves: bool = False  # The page that it came from is gone afterwards.
    study_key: str = ""  # The argument that holds a study's UID. The action is then for one of that study's patients.
    unlisted: tuple[str, ...] = ()  # Patterns for the arguments that get no field.
    # The command's arguments, from the form's values and the names of the fields that were changed.
    adapt: Callable[[dict[str, object], list[str]], dict[str, object]] = lambda values, changed: values
    state: Callable[[Typed], object] | None = None  # What must stay as it was shown. For a warning, `about` by default.
    is_for_all_partitions: Callable[[Typed], bool] = lambda typed: False
    # It has changed nothing if `watched` is the same before and after, if its result says so,
    # or if its command does not apply to the object.
    watched: Callable[[Typed], object] | None = None
    did_nothing: Callable[[Any], bool] = lambda result: False
    applies: Callable[[Typed], bool] = lambda typed: True
    unchanged: str = "Nothing was changed."  # The notice then, as a format for the result.
    remarks: Callable[[Any], list[str]] = lambda result: []  # What the result asks the person to check.

    @cached_property
    def command(self) -> Command:
        return command_named(self.command_name)

    @property
    def is_allowed(self) -> bool:
        return (Access.CHANGE if self.for_service else self.command.access).admits(
            context.visitor().command_context.role
        )

    def fields(self, *, rare: bool) -> list[Field]:
        hidden = (*self.fixed, *self.unlisted, "confirm")
        keyed = {key_of(one): one for one in self._arguments()}
        shown = [(key, one) for key, one in keyed.items() if not any(fnmatchcase(key, its) for its in hidden)]
        return [
            made
            for key, argument in shown
            if rare == (key in self.rare or key not in self.labels)
            for made in fields.fields_of(argument, self.labels.get(key) or _label(argument), self.shapes.get(key))
        ]

    def all_fields(self) -> list[Field]:
        return [*self.fields(rare=False), *self.fields(rare=True)]

    def values(self, typed: Typed) -> dict[str, object]:
        values = {key_of(one): fields.value_of(one, self.shapes.get(key_of(one)), typed) for one in self._arguments()}
        changed = [one.name for one in self.all_fields() if typed.get(one.before) != one.text_in(typed)]
        return self.adapt(values, changed)

    def notice(self, result: Any, *, has_changed: bool = True) -> str:
        told = self.done if has_changed else self.unchanged
        text = told.format(result) if isinstance(told, str) else told(result)
        note = getattr(result, "note", None) or (result.get("note") if isinstance(result, dict) else None)
        return f"{text} {note[0].upper()}{note[1:].rstrip('.')}.".lstrip() if note else text

    def _arguments(self) -> list[Argument]:
        known = (*self.fixed, *self.labels, "confirm")
        return [one for one in self.command.arguments if self.rare or key_of(one) in known]


def _label(argument: Argument) -> str:
    return argument.name.lstrip("-").replace("-", " ").capitalize()
