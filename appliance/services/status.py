"""Response statuses. Those for an object that was not stored are `archive.ingest.Failure`."""

from enum import IntEnum

from appliance.encoding.attributes import Attributes


class Status(IntEnum):
    SUCCESS = 0x0000
    INVALID_ATTRIBUTE_VALUE = 0x0106
    PROCESSING_FAILURE = 0x0110
    DUPLICATE_INSTANCE = 0x0111
    NO_SUCH_INSTANCE = 0x0112
    NO_SUCH_ARGUMENT = 0x0114
    INVALID_ARGUMENT_VALUE = 0x0115
    CLASS_INSTANCE_CONFLICT = 0x0119
    MISSING_ATTRIBUTE = 0x0120
    CLASS_NOT_SUPPORTED = 0x0122
    NO_SUCH_ACTION = 0x0123
    NOT_AUTHORIZED = 0x0124
    UNRECOGNIZED_OPERATION = 0x0211
    RESOURCE_LIMITATION = 0x0213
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
    OFFLINE = 0xC101
    MISSING_PARENT_KEY = 0xC902
    KEY_OF_ANOTHER_LEVEL = 0xC906
    CANCELLED = 0xFE00
    PENDING = 0xFF00
    PENDING_WITH_UNSUPPORTED_KEYS = 0xFF01


class RefusedError(Exception):
    """Ends a request with a failure status. The reason goes to the peer and the log, so it holds no patient data."""

    def __init__(self, status: int, reason: str, fields: Attributes | None = None) -> None:
        super().__init__(reason)
        self.status, self.fields = status, fields
