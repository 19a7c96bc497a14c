"""From readings as they arrive to ordered, screened and summarised windows."""
