"""Dead reckoning on a tag: accelerometer and magnetometer samples to a heading and a step."""
