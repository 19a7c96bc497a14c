"""From messages to readings, by the field and time rules that files follow too."""

from streamfuse.formats.avro import RegistryUnavailable
from streamfuse.formats.decoder import DecodedMessages, Decoder

__all__ = ["DecodedMessages", "Decoder", "RegistryUnavailable"]
