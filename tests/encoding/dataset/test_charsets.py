import subprocess

import pytest

from appliance.encoding.dataset import charsets

SINGLE_BYTE = {
    100: ("ISO-8859-1", "Äé"),
    101: ("ISO-8859-2", "Łč"),
    109: ("ISO-8859-3", "Ħġ"),
    110: ("ISO-8859-4", "Ķā"),
    144: ("ISO-8859-5", "Жя"),
    127: ("ISO-8859-6", "قب"),
    126: ("ISO-8859-7", "Δω"),
    138: ("ISO-8859-8", "שר"),
    148: ("ISO-8859-9", "Şğ"),
    203: ("ISO-8859-15", "Œ€"),
    166: ("TIS-620", "นา"),
    13: ("SHIFT_JIS", "ﾔﾏ"),
}
ESCAPES = {100: b"-A", 101: b"-B", 109: b"-C", 110: b"-D", 144: b"-L", 127: b"-G", 126: b"-F", 138: b"-H", 148: b"-M"}
ESCAPES |= {203: b"-b", 166: b"-T", 13: b")I"}


def iconv(text, name):
    return subprocess.run(
        ["iconv", "-f", "UTF-8", "-t", name], input=text.encode(), capture_output=True, check=True
    ).stdout


def agrees(term, text, encoded):
    charset = charsets.for_answer([text], charsets.named(term))
    return (charset.term, charset.encode(text), charset.decode(encoded, "PN")) == (term, encoded, text)


@pytest.mark.parametrize("number", SINGLE_BYTE)
@pytest.mark.integration
def test_each_single_byte_set_agrees_with_iconv_alone_and_as_an_extension(number):
    name, text = SINGLE_BYTE[number]
    assert agrees(f"ISO_IR {number}", f"A^{text}", b"A^" + iconv(text, name))
    assert (
        charsets.named(f"\\ISO 2022 IR {number}").decode(b"A^\x1b" + ESCAPES[number] + iconv(text, name), "PN")
        == f"A^{text}"
    )


@pytest.mark.parametrize(
    ("term", "name", "escape", "text"),
    [
        ("ISO_IR 192", "UTF-8", b"", "王"),
        ("GB18030", "GB18030", b"", "王"),
        ("GBK", "GBK", b"", "乗"),  # Its second byte is a backslash.
        ("\\ISO 2022 IR 87", "ISO-2022-JP", b"", "山田"),
        ("\\ISO 2022 IR 159", "ISO-2022-JP-2", b"", "丂"),
        ("\\ISO 2022 IR 149", "EUC-KR", b"\x1b$)C", "홍"),
        ("\\ISO 2022 IR 58", "GB2312", b"\x1b$)A", "张"),
    ],
)
@pytest.mark.integration
def test_each_multi_byte_set_agrees_with_iconv(term, name, escape, text):
    part = escape + iconv(text, name)
    assert agrees(term, f"A={text}^{text}", b"A=" + part + b"^" + part)


@pytest.mark.parametrize("spelling", ["ISO IR 144", "iso-ir-144", "ISO_IR144", " ISO_IR 144\\", "ISO-8859-5"])
def test_a_misspelt_term_is_understood(spelling):
    assert charsets.named(spelling).decode("Жя".encode("iso8859_5")) == "Жя"


@pytest.mark.parametrize(
    ("term", "codec"), [("", "utf-8"), ("", "latin-1"), ("ISO_IR 192", "latin-1"), ("zlib", "latin-1")]
)
def test_a_false_or_missing_declaration_loses_no_letter(term, codec):
    assert charsets.named(term).decode("Müller".encode(codec)) == "Müller"


@pytest.mark.parametrize(
    ("asked", "text", "term"),
    [
        ("", "plain", ""),
        ("", "Müller", "ISO_IR 100"),
        ("ISO_IR 100", "Δω", "ISO_IR 192"),
        ("\\ISO 2022 IR 87", "ü山", "ISO_IR 192"),
    ],
)
def test_an_answer_declares_a_set_that_holds_it(asked, text, term):
    assert charsets.for_answer([text], charsets.named(asked)).term == term


@pytest.mark.parametrize(
    ("term", "text", "encoded"),
    [
        # PS3.5 H.3.2.
        ("ISO 2022 IR 13\\ISO 2022 IR 87", "ﾔﾏﾀﾞ=山田", b"\xd4\xcf\xc0\xde=\x1b$B;3ED\x1b(J"),
        ("ISO 2022 IR 13\\ISO 2022 IR 87", "山ﾔ", b"\x1b$B;3\x1b(J\xd4"),
        ("ISO_IR 13", "ﾔ ﾏ1", b"\xd4 \xcf1"),
        ("\\ISO 2022 IR 87", "45°", b"45\x1b$B!k\x1b(B"),
        ("ISO 2022 IR 100\\ISO 2022 IR 87", "山^é", b"\x1b$B;3\x1b(B\x1b-A^\xe9"),
        ("ISO 2022 IR 144\\ISO 2022 IR 100", "Жé^Ж", b"\xb6\x1b-A\xe9\x1b-L^\xb6"),
    ],
)
def test_the_first_set_is_active_again_before_each_delimiter_and_at_the_end(term, text, encoded):
    assert agrees(term, text, encoded)


@pytest.mark.parametrize(
    ("term", "encoded", "text"),
    [
        ("ISO 2022 IR 13\\ISO 2022 IR 87", b"\x1b$B;3\x1b(B \xd4\xcf", "山 ﾔﾏ"),
        ("ISO 2022 IR 13\\ISO 2022 IR 87", b"\x1b$B;3\xd4ED\x1b(J", "山ﾔ田"),
        ("\\ISO 2022 IR 87\\ISO 2022 IR 13", b"\x1b)I\xd4\x1b$B;3\x1b(B\xcf", "ﾔ山ﾏ"),
        ("ISO 2022 IR 144\\ISO 2022 IR 100", b"\x1b-A\xe9\\\xb6\r\n\xb6", "é\\Ж\r\nЖ"),
    ],
)
def test_the_upper_set_stays_active_across_kanji_until_a_delimiter(term, encoded, text):
    assert charsets.named(term).decode(encoded) == text
