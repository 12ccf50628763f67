"""Schemathesis sends what the OpenAPI page allows, and much that it does not."""

import collections

import hypothesis
import pytest
import schemathesis
from hypothesis import strategies
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import content_type_conformance, response_schema_conformance

from tests.server.servers import in_thread, png

pytestmark = pytest.mark.slow
CHECKS = [not_a_server_error, content_type_conformance, response_schema_conformance]
# Random bytes are never an image, and random text never a class, so these are mixed in.
IMAGES = strategies.lists(
    strategies.integers(0, 20).map(lambda n: png("fox", n)), min_size=1, max_size=3
)


def test_schemathesis_finds_no_server_error(client, empty):
    seen = collections.defaultdict(set)

    def fuzz(operation, mode, server):
        @hypothesis.settings(
            max_examples=60,
            deadline=None,
            database=None,
            derandomize=True,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(operation.as_strategy(mode), strategies.data())
        def send(case, data):
            if isinstance(case.body, dict) and data.draw(strategies.booleans()):
                # What is drawn must not depend on the server's state.
                names = [*client.classes(), "none"]
                classes = strategies.integers(0, 99).map(lambda n: names[n % len(names)])
                real = {"images": IMAGES, "label" if case.path == "/forget" else "old": classes}
                case.body |= {key: data.draw(real[key]) for key in real if key in case.body}
            response = case.call(base_url=server.address)
            case.validate_response(response, checks=CHECKS)
            seen[case.path].add(response.status_code)

        send()

    schema = schemathesis.openapi.from_dict(client.get("/openapi.json").json())
    with in_thread(empty) as unlearnt:
        for operation in (each.ok() for each in schema.get_all_operations()):
            takes_input = operation.method == "post" or "{" in operation.path
            for mode in [*schemathesis.GenerationMode][: 1 + takes_input]:
                # Each export of a taught model would start TensorFlow. Another test runs those.
                fuzz(operation, mode, unlearnt if "export" in operation.path else client)
    assert set(seen) == set(client.app.openapi()["paths"])
    for route in ("/predict", "/learn", "/rename", "/forget"):
        assert seen[route] >= {200, 400, 422}, route
