"""An OTLP/HTTP receiver on loopback, in the current directory.

It notes each request as a line of `requests`. It answers by the first line of `answers`, which it
then removes unless it is the last. With `ca.pem` there, it wants TLS and a client's certificate.
"""

import gzip
import json
import socket
import ssl
import sys
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from google.protobuf import json_format
from opentelemetry.proto.collector.logs.v1 import logs_service_pb2 as service

turn = threading.Lock()


def plain(value: object) -> object:
    match value.WhichOneof("value"):
        case None:
            return None
        case "kvlist_value":
            return pairs(value.kvlist_value.values)
        case "array_value":
            return [plain(item) for item in value.array_value.values]
        case kind:
            return getattr(value, kind)


def pairs(listed: list) -> dict:
    return {pair.key: plain(pair.value) for pair in listed}


class Receiver(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_: object) -> None:
        pass

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers["Content-Length"]))
        body = gzip.decompress(body) if self.headers["Content-Encoding"] == "gzip" else body
        is_json = self.headers["Content-Type"] == "application/json"
        request = service.ExportLogsServiceRequest()
        json_format.Parse(body, request) if is_json else request.ParseFromString(body)
        [logs] = request.resource_logs
        [scope] = logs.scope_logs
        records = [
            {"time": one.time_unix_nano, "severity": one.severity_number, "body": plain(one.body)}
            | pairs(one.attributes)
            for one in scope.log_records
        ]
        with turn:
            answer, *later = Path("answers").read_text().splitlines()
            if later:
                Path("answers").write_text("\n".join(later))
            if answer == "small":
                answer = "413" if len(records) > 3 else "200"
            seen = {"answer": answer, "at": time.monotonic(), "path": self.path, "records": records}
            seen |= {"headers": dict(self.headers), "resource": pairs(logs.resource.attributes)}
            with open("requests", "a") as requests:
                print(json.dumps(seen | {"port": self.client_address[1]}), file=requests)
        status, *retry_after = answer.split()
        if status in ("hang", "drop"):
            self.close_connection = True
            if status == "hang":
                self.rfile.read()
            return
        response = service.ExportLogsServiceResponse()
        if status == "partial":
            response.partial_success.rejected_log_records = 1
            response.partial_success.error_message = "one is too old"
            status = "200"
        body = json_format.MessageToJson(response).encode() if is_json else response.SerializeToString()
        if status != "200":
            body = b'{"message": "not now"}' if is_json else b"\x12\x07not now"
        self.send_response(int(status))
        self.send_header("Content-Type", self.headers["Content-Type"])
        self.send_header("Content-Length", str(len(body)))
        for seconds in retry_after:
            self.send_header("Retry-After", seconds)
        self.end_headers()
        self.wfile.write(body)


server = ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Receiver, bind_and_activate=False)
# `HTTPServer` would look its own name up.
server.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
server.socket.bind(server.server_address)
server.socket.listen()
if Path("ca.pem").exists():
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile="ca.pem")
    context.load_cert_chain("server.pem", "server.key")
    context.verify_mode = ssl.CERT_REQUIRED
    server.socket = context.wrap_socket(server.socket, server_side=True)
print(server.socket.getsockname()[1], flush=True)
server.serve_forever()
