"""The daemon: group membership, the consume-compute-commit loop, and its shards."""
