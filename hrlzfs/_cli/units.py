"""Amounts as people read them."""


def scaled(amount: float, unit: str = "bytes") -> str:
    """`1.23 MB`, `45.6 Mb` or `1,234 pairs`."""
    symbol = {"bytes": "B", "bases": "b"}.get(unit)
    if symbol is None or amount < 1000:
        return f"{amount:,.0f} {unit}"
    for prefix in "kMGTP":
        amount /= 1000
        if amount < 999.5 or prefix == "P":
            break
    decimals = 2 if amount < 9.995 else 1 if amount < 99.95 else 0
    return f"{amount:.{decimals}f} {prefix}{symbol}"


def duration(seconds: float) -> str:
    if seconds < 9.95:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    if minutes >= 60:
        return f"{minutes // 60} h {minutes % 60} min"
    return f"{minutes} min {rest} s" if minutes else f"{rest} s"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
