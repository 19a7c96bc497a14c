"""The daemon, and all else that talks to Kafka. docs/guarantees.md gives the design."""
