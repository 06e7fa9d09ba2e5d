"""What the readers share: unpacking, decoding, XML, and data frames."""
