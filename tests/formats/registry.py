"""The part of the Schema Registry's REST API that serializers and streamfuse use."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from urllib.parse import urlsplit

READING = {
    "type": "record",
    "name": "Reading",
    "fields": [
        {"name": "time", "type": {"type": "long", "logicalType": "timestamp-micros"}},
        {"name": "value", "type": ["null", "double"]},
    ],
}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests += 1
        parts = urlsplit(self.path).path.split("/")
        key = int(parts[3]) if parts[1] == "schemas" else parts[2]
        if self.server.status != 200:
            self._answer(self.server.status, {"error_code": self.server.status, "message": "no"})
        elif key in self.server.schemas:
            self._answer(200, self.server.schemas[key])
        else:
            self._answer(404, {"error_code": 40403, "message": "Schema not found"})

    def do_POST(self):
        body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        number = len(self.server.schemas) + 1
        self.server.schemas[number] = body
        self._answer(200, {"id": number})

    def _answer(self, status, body):
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def schema_registry():
    """`schemas` holds answers by id or subject, and `status` makes every answer an error."""
    with HTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.schemas, server.status, server.requests = {}, 200, 0
        server.settings = {"url": f"http://127.0.0.1:{server.server_port}"}
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def serializer(registry, schema):
    """Confluent's own, as a producer would use it."""
    from confluent_kafka.schema_registry import SchemaRegistryClient
    from confluent_kafka.schema_registry.avro import AvroSerializer
    from confluent_kafka.serialization import SerializationContext

    serialize = AvroSerializer(SchemaRegistryClient(registry.settings), json.dumps(schema))
    return lambda datum: serialize(datum, SerializationContext("t", "value"))
