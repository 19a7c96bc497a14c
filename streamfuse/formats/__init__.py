"""From messages to readings, by the field and time rules that files follow too."""

from streamfuse.formats.avro import RegistryUnavailable
from streamfuse.formats.decoder import Decoded, Decoder

__all__ = ["Decoded", "Decoder", "RegistryUnavailable"]
