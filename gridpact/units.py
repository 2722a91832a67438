"""Exact units. Energy is in Wh, a price in millionths of the currency per kWh, money in their product."""

from datetime import UTC, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

WH_PER_KWH = 1000
MICRO = 1_000_000
HOUR_S = 3600
DAY_S = 86_400
FAR_FUTURE = 2**40

# In the currency per kWh, either way. No file or message may hold a price beyond it.
HIGHEST_PRICE = 10_000

# A decimal such as 0.29 is not exact in binary. This much of one step is taken for that noise.
NOISE = 1e-5


def currency(money: int) -> Decimal:
    """Convert Wh times millionths per kWh, which is billionths, into the currency."""
    return Decimal(money).scaleb(-9)


def parse_time(text: str, zone: str) -> int:
    """Read ISO 8601. Without an offset, the time is local."""
    moment = datetime.fromisoformat(text)
    return round((moment if moment.tzinfo else moment.replace(tzinfo=ZoneInfo(zone))).timestamp())


def iso(time: float) -> str:
    """Spell seconds since 1970 in UTC."""
    return datetime.fromtimestamp(time, UTC).strftime("%Y-%m-%dT%H:%M:%SZ")
