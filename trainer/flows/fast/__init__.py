"""The default method: fields on a fixed basis, so that a frame's cost does not grow."""
