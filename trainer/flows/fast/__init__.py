"""The default fit of traffic patterns: velocity maps on a fixed basis, at a constant cost a row."""
