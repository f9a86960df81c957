import http.client

import pytest

from appliance.web.connection import MAX_HEADER_BYTES


def request_of(size, method="GET", filler=b"a"):
    head = f"{method} /dicom-web/studies HTTP/1.1\r\nHost: 127.0.0.1\r\nX-Long:".encode()
    return head + filler * (size - len(head) - 5) + b"a\r\n\r\n"


def answer_on(sock, method="GET"):
    response = http.client.HTTPResponse(sock, method=method)
    response.begin()
    return response.status, response.read()


@pytest.mark.parametrize(("method", "filler"), [("GET", b"a"), ("GET", b" "), ("HEAD", b"a")])
@pytest.mark.parametrize("size", [MAX_HEADER_BYTES + 1, 80_000])
def test_headers_are_served_up_to_the_limit_and_refused_beyond_it(shared_web, size, method, filler):
    with shared_web.connect() as sock:
        for _ in range(2):  # The limit is for each request.
            sock.sendall(request_of(MAX_HEADER_BYTES, method, filler))
            assert answer_on(sock, method)[0] == 401
        sock.sendall(request_of(size, method, filler))
        status, text = answer_on(sock)
    assert status == 400 and b"64 KiB" in text
