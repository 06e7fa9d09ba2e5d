"""Models that were fitted elsewhere. docs/convert.md describes them."""
