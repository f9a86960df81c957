"""Someone who reads pages, follows links and fills in forms, over plain HTTP."""

from dataclasses import dataclass, field
from html.parser import HTMLParser
from urllib.parse import urljoin


@dataclass
class Form:
    action: str
    values: dict = field(default_factory=dict)  # By name, the list that a browser would send.
    button: str = ""


class Page(HTMLParser):
    def __init__(self, session, answer):
        super().__init__()
        self.session, self.url, self.status, self.source = session, answer.url, answer.status_code, answer.text
        self.tags, self.links, self.forms, self._texts, self._starts, self._name = [], [], [], [], {}, None
        self.feed(answer.text)
        self.text = self._since(0)

    def handle_starttag(self, tag, pairs):
        attributes = dict(pairs)
        self.tags.append((tag, attributes))
        self._texts.append("" if tag in ("bdi", "code") else " ")
        self._starts[tag] = (len(self._texts), attributes)
        if tag == "form":
            self.forms.append(Form(attributes.get("action", "")))
        elif tag in ("input", "select", "textarea") and (name := attributes.get("name")):
            self._name, values = name, self.forms[-1].values.setdefault(name, [])
            if tag == "input" and (attributes.get("type") != "checkbox" or "checked" in attributes):
                values.append(attributes.get("value", "on" if "checked" in attributes else ""))
        elif tag == "option" and "selected" in attributes:
            self.forms[-1].values[self._name].append(attributes.get("value"))

    def handle_endtag(self, tag):
        start, attributes = self._starts[tag]
        if tag == "a":
            self.links.append((self._since(start), attributes["href"]))
        elif tag == "button":
            self.forms[-1].button = self._since(start)
        elif tag == "textarea":
            self.forms[-1].values[self._name].append("".join(self._texts[start:]))

    def handle_data(self, data):
        self._texts.append(data)

    def offers(self):
        return {label for label, _ in self.links} | {form.button for form in self.forms}

    def words_asked(self):
        return self.source.partition("To go ahead, type <code>")[2].partition("<")[0]

    def follow(self, label, having=""):
        """The last such link, since the menu comes first."""
        href = [href for its, href in self.links if its == label and having in href][-1]
        return Page(self.session, self.session.get(urljoin(self.url, href)))

    def press(self, label, having="", /, **typed):
        form = next(one for one in self.forms if one.button == label and having in str(one.values))
        assert typed.keys() <= form.values.keys()
        return Page(self.session, self.session.post(urljoin(self.url, form.action), form.values | typed))

    def _since(self, start):
        return " ".join("".join(self._texts[start:]).split())


class Clerk:
    def __init__(self, web, *account):
        self.archive, self.url, self.session = web.archive, web.url, web.person(*account)

    def open(self, path, /, **query):
        return Page(self.session, self.session.get(self.url + path, params=query))

    def study(self, instance):
        return self.open("/study", uid=instance.StudyInstanceUID)

    def post(self, path, /, **values):
        """Without a form that offers it."""
        csrf = self.open("/bin").forms[0].values["csrf"]
        return Page(self.session, self.session.post(self.url + path, {"csrf": csrf} | values))
