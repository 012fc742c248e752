"""Times are Unix microseconds throughout, and ISO 8601 in UTC where they are written."""

from datetime import UTC, datetime, timedelta

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)


def to_us(moment: datetime) -> int:
    """A moment without a zone is in UTC."""
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _EPOCH) // _MICROSECOND


def parse_time(text: str) -> int:
    return to_us(datetime.fromisoformat(text))


def format_time(time_us: int) -> str:
    moment = _EPOCH + int(time_us) * _MICROSECOND
    return moment.isoformat(timespec="microseconds").replace("+00:00", "Z")
