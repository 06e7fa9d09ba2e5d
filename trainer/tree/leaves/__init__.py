"""The partition of the inputs, and the exact GP of each region."""
