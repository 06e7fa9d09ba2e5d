"""Formatting for messages: printable text, counts with their noun, and percentages."""


def printable(text: str) -> str:
    """Text on one line, with no control character: a terminal would act on one, and XML 1.0
    cannot hold one even escaped."""
    return "".join(c if c.isprintable() else " " for c in text)


def counted(number: int, noun: str) -> str:
    """As "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def percent(share: float) -> str:
    """0.0312 as "3.1 %", with no exponent. From 10 % on it has no decimal."""
    return f"{100 * share:,.0f} %" if abs(share) >= 0.0995 else f"{100 * share:.1f} %"
