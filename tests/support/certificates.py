"""Keys and certificates from the openssl program, which shares no code with what makes and reads the product's."""

import ssl
import subprocess
from dataclasses import dataclass
from pathlib import Path

ELLIPTIC = ("ec", "-pkeyopt", "ec_paramgen_curve:P-256")  # Made in no time.
RSA = ("rsa:2048",)


def openssl(*arguments):
    return subprocess.run(["openssl", *map(str, arguments)], check=True, capture_output=True).stdout


@dataclass(frozen=True)
class Identity:
    key: Path
    certificate: Path

    @classmethod
    def make(cls, folder, name, names=None, *, signer=None, kind=ELLIPTIC, days=365, subject=None, usage=None):
        made = cls(folder / f"{name}.key", folder / f"{name}.crt")
        options = ["-days", days, "-subj", f"/CN={subject or name}", "-keyout", made.key, "-out", made.certificate]
        options += ["-addext", f"subjectAltName={names}"] if names else []
        options += ["-addext", f"keyUsage=critical,{usage}"] if usage else []
        options += ["-CA", signer.certificate, "-CAkey", signer.key] if signer else []
        openssl("req", "-x509", "-noenc", "-newkey", *kind, *options)
        return made

    def context(self, protocol, trusted=None):
        context = ssl.SSLContext(protocol)
        context.load_cert_chain(self.certificate, self.key)
        if trusted:
            context.verify_mode = ssl.CERT_REQUIRED
            context.load_verify_locations(trusted)
        return context


@dataclass(frozen=True)
class Hospital:
    """An authority, and what it has signed for the archive and for a peer, both at 127.0.0.1."""

    authority: Identity
    archive: Identity
    peer: Identity

    @classmethod
    def make(cls, folder):
        # `openssl req -x509` marks each as an authority, and Python 3.13's clients then insist on its key usage.
        usage = "digitalSignature,keyEncipherment,keyCertSign"
        authority = Identity.make(folder, "authority", usage=usage)
        signed = (
            Identity.make(folder, one, "IP:127.0.0.1", signer=authority, kind=RSA, usage=usage)
            for one in ("archive", "peer")
        )
        return cls(authority, *signed)

    def enrol(self, archive):
        archive.run("certificate", "import", self.archive.certificate, self.archive.key)
        archive.run("certificate", "trust", self.authority.certificate)
        return archive
