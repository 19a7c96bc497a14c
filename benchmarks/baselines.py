"""What a backlog is compared with. Prints the seconds from the first message to the last result.

Usage: baselines.py json|msgspec|quix BROKER COUNT TOPIC...
"""

import json
import sys
import tempfile
import time
import uuid
from datetime import datetime, timedelta

from confluent_kafka import Consumer, Producer

# As tuned as the daemon's own clients.
_CONSUMER = {"fetch.queue.backoff.ms": 10, "fetch.wait.max.ms": 100}
_PRODUCER = {"compression.type": "lz4", "linger.ms": 100}


def bare(library: str, broker: str, count: int, topics: list[str]) -> float:
    """Consume, decode, encode and produce, with no guarantee."""
    loads, dumps = json.loads, json.dumps
    if library == "msgspec":
        import msgspec

        loads, dumps = msgspec.json.decode, msgspec.json.encode
    name, servers = uuid.uuid4().hex, {"bootstrap.servers": broker, "log_level": 0}
    consumer = Consumer(servers | _CONSUMER | {"group.id": name, "auto.offset.reset": "earliest"})
    producer = Producer(servers | _PRODUCER | {"queue.buffering.max.messages": 1_000_000})
    producer.produce(name, b"creates the topic")
    producer.flush()
    consumer.subscribe(topics)
    began = 0.0
    while count:
        messages = consumer.consume(min(count, 1_000), 0.1)
        began = began or (time.perf_counter() if messages else 0.0)
        for message in messages:
            producer.produce(name, dumps(loads(message.value())))
        producer.poll(0)
        count -= len(messages)
    producer.flush()
    seconds = time.perf_counter() - began
    consumer.close()
    return seconds


def quix(broker: str, count: int, topics: list[str]) -> float:
    """Copy each reading and take an hourly mean, at least once and with no changelog."""
    from quixstreams import Application
    from quixstreams.dataframe.windows import Mean

    name, seen, moments = uuid.uuid4().hex, 0, []

    def processed(*_: object) -> None:
        nonlocal seen
        seen += 1
        if seen in (1, count):
            moments.append(time.perf_counter())

    def event_time(value: dict[str, str], *_: object) -> int:
        return int(datetime.fromisoformat(value["time"]).timestamp() * 1000)

    with tempfile.TemporaryDirectory() as state:
        app = Application(
            broker,
            consumer_group=name,
            auto_offset_reset="earliest",
            state_dir=state,
            use_changelog_topics=False,
            loglevel="ERROR",
            consumer_extra_config=_CONSUMER,
            producer_extra_config=_PRODUCER,
            on_message_processed=processed,
        )
        copies, means = app.topic(name), app.topic(f"{name}.means")
        for topic in topics:
            frame = app.dataframe(app.topic(topic, timestamp_extractor=event_time)).to_topic(copies)
            frame.tumbling_window(timedelta(hours=1)).agg(mean=Mean("value")).final().to_topic(
                means
            )
        app.run(timeout=3, collect=False)
    return moments[1] - moments[0]


if __name__ == "__main__":
    which, broker, count, *topics = sys.argv[1:]
    arguments = broker, int(count), topics
    print(quix(*arguments) if which == "quix" else bare(which, *arguments))
