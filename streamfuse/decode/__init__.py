"""From messages to readings, by the field and time rules that files follow too."""

from streamfuse.decode.avro import RegistryUnavailable
from streamfuse.decode.decoder import Decoded, Decoder

__all__ = ["Decoded", "Decoder", "RegistryUnavailable"]
