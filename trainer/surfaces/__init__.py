"""A fitted function of a few inputs, and the queries, levels and intervals that go with it."""
