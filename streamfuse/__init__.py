"""Live degradation correction and fusion of sensor streams."""
