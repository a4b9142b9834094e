"""The time of day of each moment in a record."""

from datetime import UTC, datetime
from typing import NamedTuple


class RecordClock(NamedTuple):
    """Times of day are in the reader's time zone. Virtual time begins at midnight UTC in 1970."""

    zero_unix_s: float = 0.0
    is_virtual: bool = True

    def at(self, time_s: float) -> datetime:
        # A damaged record may hold slots that lie beyond any calendar.
        moment = datetime.fromtimestamp(min(max(self.zero_unix_s + time_s, 0), 1e11), UTC)
        return moment if self.is_virtual else moment.astimezone()

    def time_s(self, moment: datetime) -> float:
        """Return the time since slot 0. A moment without a zone is in this clock's."""
        if self.is_virtual and moment.tzinfo is None:
            moment = moment.replace(tzinfo=UTC)
        return moment.timestamp() - self.zero_unix_s

    def iso(self, time_s: float) -> str:
        return self.at(time_s).isoformat(timespec="milliseconds")

    def text(self, time_s: float) -> str:
        """Write the time of day, with the date unless that is the first day's."""
        moment = self.at(time_s)
        if (days := (moment.date() - self.at(0).date()).days) == 0:
            return f"{moment:%H:%M:%S}"
        return f"day {days + 1} {moment:%H:%M:%S}" if self.is_virtual else f"{moment:%F %H:%M:%S}"

    def exact_text(self, time_s: float) -> str:
        """Add the milliseconds, since a spike may be far shorter than a second."""
        return f"{self.text(time_s)}.{self.at(time_s).microsecond // 1000:03}"

    def describe_start(self) -> str:
        return (
            f"{self.at(0):%H:%M:%S} in virtual time"
            if self.is_virtual
            else f"{self.at(0):%F %T %Z}"
        )
