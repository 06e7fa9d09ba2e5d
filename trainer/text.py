"""Users' text on its way out."""


def printable(text: str) -> str:
    """Text on one line, with no control character: a terminal would act on one, and XML 1.0
    cannot hold one even escaped."""
    return "".join(c if c.isprintable() else " " for c in text)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
