"""A surface on a node: the choice between the field and the layered engine, and its program."""
