"""What the server counts for Prometheus. No label holds text from a client."""

from typing import Any

from prometheus_client import CollectorRegistry, Counter, Histogram, Summary

from gps_keras.classifier.predictions import Prediction


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        own: dict[str, Any] = {"namespace": "gps_keras", "registry": self.registry}
        self._requests = Counter("requests", "Requests answered.", ["route", "status"], **own)
        self._seconds = Histogram("request_seconds", "Time until the answer.", ["route"], **own)
        self._known = Counter("known", "Predictions that were of a known class.", **own)
        self._predictions = Counter("predictions", "Images labelled.", **own)
        self._novelty = Summary("novelty", "The novelty of the images labelled.", **own)
        self._learned = Counter("learned", "New images learnt.", **own)
        self._corrections = Counter("corrections", "Learnt images moved to another class.", **own)

    def request(self, route: str, status: int, seconds: float) -> None:
        self._requests.labels(route, status).inc()
        self._seconds.labels(route).observe(seconds)

    def prediction(self, found: Prediction) -> None:
        self._predictions.inc()
        self._known.inc(found.known)
        self._novelty.observe(found.novelty)

    def lesson(self, learned: int, relabelled: int) -> None:
        self._learned.inc(learned)
        self._corrections.inc(relabelled)
