"""Send stored instances by C-STORE: in their stored syntax if the peer takes it, and otherwise converted."""

import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence, Set
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, replace

from appliance.archive.corrections import outgoing
from appliance.archive.files import DamagedFileError, StoredFile
from appliance.archive.tiers.read_ahead import ReadAhead
from appliance.archive.tiers.tiered_storage import NoRoomError, OfflineError, TieredStorage
from appliance.archive.unavailable import UnavailableError
from appliance.archive.volumes.store import VolumeError
from appliance.encoding.convert import convert, needs_mending, targets_of
from appliance.encoding.dataset import syntaxes
from appliance.encoding.dataset.attributes import Attributes
from appliance.encoding.dataset.syntaxes import name_of
from appliance.encoding.dataset.transcode import ConversionError
from appliance.settings.stations import Station
from appliance.settings.values import Settings
from appliance.wire.association import Association, FileRange
from appliance.wire.dimse import Command, store_request
from appliance.wire.negotiation import LONGEST_UID, MAX_CONTEXTS, Context

Tick = Callable[[], None]


class UndeliverableError(Exception):
    """This instance cannot be sent. Nothing of it went out, so the association can carry the next."""

    def __init__(self, cause: str, *, is_temporary: bool = False) -> None:
        super().__init__(cause)
        self.is_temporary = is_temporary


@dataclass(frozen=True)
class Batch:
    """The files that one association can carry, and the presentation contexts to propose for them."""

    contexts: list[Context]
    files: list[StoredFile]


def usable_syntaxes(settings: Settings, station: Station | None) -> frozenset[str]:
    if station and station.implicit_only:
        return frozenset({syntaxes.IMPLICIT})
    return syntaxes.SUPPORTED.difference(settings.disabled_transfer_syntaxes)


def plan(files: Sequence[StoredFile], usable: Set[str]) -> Iterator[Batch]:
    """Divide files into batches whose presentation contexts fit in one association.

    Each SOP class gets a context for each stored syntax, and one for the native syntaxes to fall back on.
    """
    stored: dict[str, dict[str, None]] = {}
    for file in files:
        stored.setdefault(file.sop_class_uid, {})[file.syntax] = None
        if file.syntax == syntaxes.J2K_LOSSLESS:  # More peers take this one.
            stored[file.sop_class_uid][syntaxes.SV1] = None
    native = tuple(syntax for syntax in syntaxes.NATIVE if syntax in usable)
    groups: list[list[Context]] = [[]]
    for sop_class, found in stored.items():
        offers = dict.fromkeys([*((syntax,) for syntax in found if syntax in usable), native])
        if len(groups[-1]) + len(offers) > MAX_CONTEXTS:
            groups.append([])
        for offer in offers:
            groups[-1].append(Context(2 * len(groups[-1]) + 1, sop_class, offer))
    for contexts in filter(None, groups):
        classes = {context.sop_class for context in contexts}
        proposable = [context for context in contexts if len(context.sop_class) <= LONGEST_UID]
        yield Batch(proposable, [file for file in files if file.sop_class_uid in classes])


@dataclass(frozen=True)
class Sender:
    """Verifies stored files, converts them if need be, and sends them over an open association."""

    storage: TieredStorage
    read_ahead: ReadAhead | None = None

    def send(
        self,
        association: Association,
        contexts: Iterable[Context],
        file: StoredFile,
        fields: Attributes,
        *,
        following: StoredFile | None,
        while_preparing: Tick,
        while_sending: Tick,
    ) -> Command:
        """Send one file by C-STORE and return the response. It is sent only after it has matched its checksum."""
        contexts = list(contexts)
        with ExitStack() as stack:
            try:
                syntax, data = self.prepare(
                    stack, file, lambda one: _choose_context(contexts, one).syntax, while_preparing
                )
                if following and self.read_ahead:
                    self.read_ahead.expect(self.storage.partition.files, following)
            except DamagedFileError as error:
                raise UndeliverableError(str(error)) from None
            except (OfflineError, VolumeError, NoRoomError, UnavailableError) as error:
                raise UndeliverableError(str(error), is_temporary=True) from None
            except (ConversionError, OSError) as error:
                with suppress(OSError):  # Closing flushes, which fails again on a full disk.
                    stack.close()
                raise UndeliverableError(f"cannot convert: {getattr(error, 'strerror', None) or error}") from None
            context = _choose_context(contexts, replace(file, syntax=syntax))
            command = store_request(file.sop_class_uid, file.sop_instance_uid)
            return association.request(context.id, command | fields, data, while_sending)

    def prepare(
        self, stack: ExitStack, file: StoredFile, choose: Callable[[StoredFile], str], tick: Tick, *, pad: bool = True
    ) -> tuple[str, FileRange]:
        """Return the syntax that `choose` names and the file's data set in it, valid until `stack` is closed.

        Raises as `outgoing.opened` does.
        """
        syntax = choose(file)
        try:
            fd, file = stack.enter_context(outgoing.opened(self.storage, file, tick, read_ahead=self.read_ahead))
        except DamagedFileError:
            if successor := self.storage.successor(file):
                return self.prepare(stack, successor, choose, tick, pad=pad)
            raise
        if syntax == file.syntax and not (pad and needs_mending(fd, file.offset, file.length, syntax)):
            return syntax, FileRange(fd, file.offset, file.length)
        # A conversion can fail at its last frame. By way of a file, that costs only this instance.
        target = stack.enter_context(tempfile.TemporaryFile(dir=self.storage.partition.files.incoming))  # noqa: SIM115
        convert(self.storage.decoders, fd, file.offset, file.length, file.syntax, target, syntax, tick)
        return syntax, FileRange(target.fileno(), 0, os.fstat(target.fileno()).st_size)


@contextmanager
def batch_sender(storage: TieredStorage) -> Iterator[Sender]:
    """Make a `Sender` that verifies the next file's checksum while it sends the current one."""
    with closing(ReadAhead()) as read_ahead:
        yield Sender(storage, read_ahead)


def _choose_context(contexts: Iterable[Context], file: StoredFile) -> Context:
    by_syntax = {context.syntax: context for context in contexts if context.sop_class == file.sop_class_uid}
    if not by_syntax:
        raise UndeliverableError(f"the peer does not take {name_of(file.sop_class_uid)}")
    for syntax in targets_of(file.syntax):
        if syntax in by_syntax:
            return by_syntax[syntax]
    raise UndeliverableError(f"the peer does not take {name_of(file.syntax)}")
