"""Response statuses. Those for an object that was not stored are `archive.ingest.Failure`."""

from enum import IntEnum


class Status(IntEnum):
    SUCCESS = 0x0000
    NOT_AUTHORIZED = 0x0124
    UNRECOGNIZED_OPERATION = 0x0211
    TOO_MANY_RESPONSES = 0xA700
    CANNOT_COUNT_MATCHES = 0xA701
    CANNOT_PERFORM_SUB_OPERATIONS = 0xA702
    UNKNOWN_DESTINATION = 0xA801
    IDENTIFIER_DOES_NOT_MATCH = 0xA900
    SOME_SUB_OPERATIONS_FAILED = 0xB000
    CANNOT_PARSE = 0xC001
    INTERNAL_ERROR = 0xC003
    INDEX_ERROR = 0xC004
    CLASS_NOT_NEGOTIATED = 0xC006
    MISSING_PARENT_KEY = 0xC902
    KEY_OF_ANOTHER_LEVEL = 0xC906
    CANCELLED = 0xFE00
    PENDING = 0xFF00
    PENDING_WITH_UNSUPPORTED_KEYS = 0xFF01


class RefusedError(Exception):
    """Ends a request with a failure status. The reason goes to the peer and the log, so it holds no patient data."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status
