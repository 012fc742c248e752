"""What a link or file has delivered that could not be used."""

from slicd.text import Notify

# The reasons are label values of a metric: add to them, but rename none.
REASONS = {
    "crc": "the CRC is wrong",
    "garbage": "bytes that are no frame",
    "truncated": "the frame is cut short",
    "no_configuration": "data came before its configuration frame",
    "bad_configuration": "the configuration frame is unusable",
    "size": "the data frame does not fit its configuration",
    "version": "the protocol version is not supported",
    "idcode": "the stream has another IDCODE",
    "sender": "the sender is not allowed",
    "overflow": "datagrams came faster than they were used",
}
DAMAGE = ("crc", "garbage", "truncated")  # bytes in which no frame was found


class Tally:
    """Shared by all the decoders of one link or file."""

    def __init__(self, warn: Notify | None = None) -> None:
        self.rejected = dict.fromkeys(REASONS, 0)
        self.why: dict[str, str] = {}  # the latest explanation for each reason met
        self.warn = warn or (lambda _: None)  # for what is used, but should be known

    def reject(self, reason: str, count: int = 1, why: str = "") -> None:
        if count:
            self.rejected[reason] += count
            self.why[reason] = why or REASONS[reason]

    def forgive_damage(self) -> None:
        for reason in DAMAGE:
            self.rejected[reason] = 0
            self.why.pop(reason, None)

    def describe(self) -> list[str]:
        """A line for each reason met."""
        return [f"skipped {self.rejected[reason]:,}: {why}" for reason, why in self.why.items()]
