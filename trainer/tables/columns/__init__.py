"""The `Table` class, and how it reads its columns as numbers, times and positions."""
