"""An archive's web server, as programs and people reach it."""

import socket
import ssl

import psutil
import requests

from appliance.access.accounts import Account, Accounts, Role
from appliance.access.passwords import PasswordHash
from appliance.settings.data_directory.directory import DataDirectory
from tests.support.waiting import free_port

PASSWORD = "correct horse battery"


class Web:
    def __init__(self, archive, port=None):
        """Enables the web server of an archive that serves, unless it has `port` already. It ends with `serve`."""
        self.archive, self.port = archive, port or free_port()
        self.url = f"https://127.0.0.1:{self.port}"
        if not port:
            archive.run("web", "enable", "--port", self.port)
        archive.wait_for_log(f"the web server answers on {self.url}")
        self.certificate = archive.data.parent / "web.pem"
        archive.run("certificate", "export", self.certificate)

    @property
    def process(self):
        children = psutil.Process(self.archive.process.pid).children()
        return next(one for one in children if "appliance.web" in one.cmdline())

    def stop(self):
        self.archive.run("web", "disable")

    def stranger(self):
        """A `requests` session that trusts the server."""
        session = requests.Session()
        session.trust_env, session.verify = False, str(self.certificate)
        return session

    def connect(self):
        """A bare TLS socket, for what no library will send."""
        context = ssl.create_default_context(cafile=self.certificate)
        return context.wrap_socket(socket.create_connection(("127.0.0.1", self.port), 60), server_hostname="127.0.0.1")

    def program(self, name="program", *options):
        """The same with a new token, which is also its `token`."""
        session = self.stranger()
        session.token = self.archive.run("token", "add", name, *options)["token"]
        session.headers["Authorization"] = f"Bearer {session.token}"
        return session

    def add_account(self, name="service", role="service"):
        accounts = Accounts(DataDirectory(self.archive.data))
        for one, its in {"service": "service", name: role}.items():
            if one not in accounts.load().accounts:
                accounts.put(Account(one, Role(its), PasswordHash.of(PASSWORD)))

    def person(self, name="service", role="service"):
        """The same, signed in."""
        self.add_account(name, role)
        session = self.stranger()
        answer = session.post(f"{self.url}/sign-in", {"name": name, "password": PASSWORD}, allow_redirects=False)
        assert answer.status_code == 303, answer.text
        return session
