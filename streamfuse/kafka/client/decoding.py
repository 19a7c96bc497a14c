"""Hands Kafka's messages, with their keys, timestamps and headers, to the formats."""

from collections.abc import Sequence

from confluent_kafka import Message

from streamfuse.formats import DecodedMessages, Decoder
from streamfuse.formats.keys import Keys
from streamfuse.formats.notes import NoteRules
from streamfuse.formats.registry import KEY_HEADER, with_header
from streamfuse.kafka.client.cluster import timestamp_of, where
from streamfuse.readings import Note
from streamfuse.results import Rejection


def decode(decoder: Decoder, messages: Sequence[Message], keyed: bool) -> DecodedMessages:
    """The readings in some messages of one partition. Raises RegistryUnavailable."""
    return decoder.decode(
        list(map(Message.value, messages)),
        list(map(Message.key, messages)) if keyed else None,
        lambda index: timestamp_of(messages[index]),
        lambda index: messages[index].headers(),
    )


def decode_notes(
    rules: NoteRules, message: Message, owner: str = "", keys: Keys | None = None
) -> tuple[list[tuple[str, Note]], Rejection | None]:
    """A message's notes by instrument, and any rejection, which `owner` and `keys` label.

    Raises RegistryUnavailable.
    """
    origin, original = "{}@{}".format(*where(message)), message.value() or b""
    notes, problem = rules.decode(
        (origin, original), message.key(), timestamp_of(message), message.headers()
    )
    if not problem:
        return notes, None
    unit = keys.unit_if_any(message.key(), message.headers()) if keys else ""
    return notes, Rejection(owner, unit, origin, problem.reason, str(problem), original)


def framed_key(message: Message) -> bytes | None:
    """With its schema's id in front, if a header carries that."""
    return with_header(message.key(), message.headers(), KEY_HEADER)
