"""Hardware in the loop: build, flash, talk to and verify a node, be it a board or an emulator."""
