"""What a unit keeps for its calibration. All of it is raw, so no refit outdates it."""
