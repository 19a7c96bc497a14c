"""Publish files to the sensors' topics, in time order. Absent topics are created."""

import argparse
import sys
from itertools import chain
from pathlib import Path

_EXAMPLES = 5  # of rejected rows to show


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("config", type=Path, metavar="CONFIG")
    parser.add_argument(
        "files", nargs="+", metavar="FILE", help="FILE holds several sensors, SENSOR=FILE one"
    )


def execute(arguments: argparse.Namespace) -> int:
    from streamfuse.config.load import load_config

    config = load_config(arguments.config)

    from tqdm import tqdm

    from streamfuse.files import Record, encode_readings
    from streamfuse.kafka.client.cluster import Cluster
    from streamfuse.kafka.client.topics import input_topics
    from streamfuse.kafka.tools.feeder import publish
    from streamfuse.results import Rejection

    examples: list[Rejection] = []

    def reject(rejection: Rejection) -> None:
        if len(examples) < _EXAMPLES:
            examples.append(rejection)

    record = Record(config.instruments, arguments.files, progress=True, reject=reject)
    with Cluster(config) as cluster:
        cluster.partition_counts(input_topics(*config.instruments))  # fail before a long read
        with record, tqdm(desc="feeding", total=record.read, leave=False, disable=None) as bar:
            for instrument in filter(record.count, config.instruments):
                chunks = (encode_readings(instrument, each) for each in record.readings(instrument))
                for count in publish(cluster, instrument, chain.from_iterable(chunks)):
                    bar.update(count)
    for each in examples:
        print(f"rejected {each.origin} ({each.reason}): {each.message}", file=sys.stderr)
    print(
        f"Published {record.read:,} readings; skipped {record.missing:,} missing values; "
        f"rejected {record.rejected:,} rows"
    )
    return 0
