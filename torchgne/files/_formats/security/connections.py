"""Which host opened a connection, in a log that gives each direction a row of its own.

Rows with the same two endpoints (host and port) and the same protocol are one connection. Each
kind of evidence then casts a vote on each row: +1 if the row's source opened the connection, -1
if its destination did, and 0 if it cannot tell. The first kind whose votes do not cancel decides:

1. what the log itself states;
2. a SYN without an ACK, which only the opener sends;
3. the ports, since a service listens on a well-known one and a client takes an ephemeral one;
4. a SYN with an ACK and no data, which is the answer to a SYN;
5. the number of peers, since many endpoints talk to the one that listens.

If none does, a lone row stands as written. For rows in both directions the opener is guessed: the
side that started first, or else has the higher port, or else comes first in the file.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

FIN, SYN, RST, PSH, ACK = 1, 2, 4, 8, 16
NO_PORT = -1
FIRST_UNPRIVILEGED = 1024
_FIRST_EPHEMERAL = 32768
"""Linux gives clients their ports from here on, and Windows from 49152."""
_COMMON_SERVICES = (
    *(20, 21, 22, 23, 25, 53, 67, 80, 88, 110, 111, 123, 135, 139, 143, 161, 389, 443, 445, 465),
    *(514, 587, 636, 993, 995, 1433, 1521, 1883, 2049, 2181, 2379, 3000, 3306, 3389, 5432, 5672),
    *(5900, 5985, 6379, 6443, 8000, 8080, 8443, 9090, 9092, 9100, 9200, 11211, 27017, 50051),
)


@dataclass(frozen=True)
class FlowRecords:
    """The rows of a log, with an entry for each in every array. Text is given as integer codes."""

    source: np.ndarray
    destination: np.ndarray
    source_port: np.ndarray
    destination_port: np.ndarray
    protocol: np.ndarray
    flags: np.ndarray
    start: np.ndarray
    """Numbers in the order of the rows' starting times."""
    flow_id: np.ndarray
    """The log's own id of the connection, or -1."""
    stated: np.ndarray
    """The vote of the log itself on who opened the connection."""
    blocked: np.ndarray


class Pairing(NamedTuple):
    """What pairing found out about each row."""

    connection: np.ndarray
    is_reply: np.ndarray
    may_be_reply: np.ndarray
    """Whether the row lacks the ports that would tell, and traffic also goes the other way."""
    counts: np.ndarray
    """Whether the row counts as a flow. A request and its reply count once."""
    guessed: np.ndarray
    failed: np.ndarray
    """Whether the connection was blocked, refused, or unanswered in a log that has answers."""
    unanswered: np.ndarray
    """Whether the connection is a SYN with no answer in the log."""


def pair_rows(records: FlowRecords) -> Pairing:
    """Group the rows into connections, and find each connection's opener."""
    rows = _Connections(records)
    passed = ~records.blocked
    paired = rows.in_both_directions(passed) & (records.flow_id < 0)
    is_reply, guessed = _replies(records, rows, paired)

    # The direction with more rows counts. A long connection has a row for each time window.
    surplus = rows.total(np.where(is_reply, -1, 1) * passed)
    counts = np.where(records.flow_id < 0, is_reply == (surplus < 0), rows.is_first)
    may_be_reply = np.zeros_like(is_reply)
    if (alone := ~rows.can_pair).any():
        by_hosts, may_be_reply = _replies_by_hosts(records)
        is_reply = np.where(alone, by_hosts, is_reply)
        counts = np.where(alone, ~by_hosts, counts)

    def sent(flag: int, by: np.ndarray) -> np.ndarray:
        return rows.total(by & (records.flags & flag != 0)) > 0

    half_open = sent(SYN, ~is_reply) & ~sent(ACK | PSH, ~is_reply) & ~sent(SYN, is_reply)
    unanswered = half_open & ~paired & rows.can_pair
    failed = records.blocked | (half_open & sent(RST, is_reply))
    # What one interface lets out, the next may block. Only an answer shows that it got through.
    failed |= (rows.total(records.blocked) > 0) & ~paired
    if paired.any():
        failed |= unanswered
    return Pairing(
        rows.connection, is_reply, may_be_reply & alone, counts, guessed, failed, unanswered
    )


class _Connections:
    """The rows grouped by connection. Each method returns a value for each row."""

    def __init__(self, records: FlowRecords) -> None:
        has_id = records.flow_id >= 0
        self.source = (records.source << 17) + np.where(has_id, 0, records.source_port + 1)
        self.destination = (records.destination << 17) + np.where(
            has_id, 0, records.destination_port + 1
        )
        # Without ports or an id, rows in both directions may as well be two connections.
        has_ports = (records.source_port != NO_PORT) & (records.destination_port != NO_PORT)
        self.can_pair = has_id | has_ports
        own_id = -1 - np.arange(len(has_id))
        self.connection = _group_codes(
            np.minimum(self.source, self.destination),
            np.maximum(self.source, self.destination),
            np.where(has_id, 0, records.protocol),
            np.where(has_id, records.flow_id + 1, np.where(has_ports, 0, own_id)),
        )
        self.direction = np.where(self.source <= self.destination, 1, -1)
        self.is_first = ~pd.Series(self.connection).duplicated().to_numpy()

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of the values over the row's connection."""
        return np.bincount(self.connection, values)[self.connection]

    def in_both_directions(self, among: np.ndarray) -> np.ndarray:
        forward = self.direction > 0
        return (self.total(among & forward) > 0) & (self.total(among & ~forward) > 0)

    def verdict(self, *evidence: np.ndarray) -> np.ndarray:
        """The sign of the first kind of votes that do not cancel within the connection."""
        verdict = np.zeros(len(self.connection))
        for votes in evidence:
            tally = np.sign(self.total(votes * self.direction)) * self.direction
            verdict = np.where(verdict == 0, tally, verdict)
        return verdict

    def surplus_of_peers(self) -> np.ndarray:
        """How many more connections the row's destination has than its source."""
        endpoint = pd.factorize(np.concatenate([self.source, self.destination]))[0]
        peers = np.bincount(endpoint, np.tile(self.is_first, 2))[endpoint].reshape(2, -1)
        return peers[1] - peers[0]


def _group_codes(*columns: np.ndarray) -> np.ndarray:
    """One code for each distinct combination of values."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes = pd.factorize(codes * len(codes) + pd.factorize(column)[0])[0]
    return codes


def _replies(
    records: FlowRecords, rows: _Connections, paired: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row, whether it goes to the opener, and whether that is a guess."""
    source_port, destination_port = records.source_port, records.destination_port
    has_ports = (source_port != NO_PORT) & (destination_port != NO_PORT)
    rank_gap = (_client_rank(source_port) - _client_rank(destination_port)) * has_ports
    if not paired.any():
        # This log may have one row for each connection, so it takes more to turn a row.
        rank_gap[np.abs(rank_gap) < 2] = 0
    two_way = rows.in_both_directions(np.ones_like(paired))
    verdict = rows.verdict(
        records.stated,
        records.flags & (SYN | ACK) == SYN,
        rank_gap,
        np.where(records.flags & ~FIN == SYN | ACK, -1, 0),
        rows.surplus_of_peers() * (paired & (source_port != destination_port)),
    )
    guessed = (verdict == 0) & two_way
    if guessed.any():
        earliest = pd.Series(records.start).groupby(rows.connection).transform("min").to_numpy()
        below_ephemeral = np.maximum(source_port, destination_port) < _FIRST_EPHEMERAL
        higher_port = np.sign(source_port - destination_port) * below_ephemeral
        guess = rows.verdict(records.start == earliest, higher_port, rows.is_first)
        verdict = np.where(guessed, guess, verdict)
    return verdict < 0, guessed


def _client_rank(port: np.ndarray) -> np.ndarray:
    """How much a port looks like a client's, from 0 for a common service to 3 if ephemeral."""
    rank = 1 + np.digitize(port, (FIRST_UNPRIVILEGED, _FIRST_EPHEMERAL))
    return np.where(np.isin(port, _COMMON_SERVICES), 0, rank)


def _replies_by_hosts(records: FlowRecords) -> tuple[np.ndarray, np.ndarray]:
    """For rows that lack a port, and so pair by hosts alone: which are replies, and which may be.

    A row is a reply if its one port or its flags suggest that, and a request goes the other way.
    """
    source_port, destination_port = records.source_port, records.destination_port
    source_rank, destination_rank = _client_rank(source_port), _client_rank(destination_port)
    votes = np.select(
        [
            records.flags & (SYN | ACK) == SYN,
            records.flags & ~FIN == SYN | ACK,
            destination_port != NO_PORT,
            source_port != NO_PORT,
        ],
        [1, -1, np.where(destination_rank == 3, -1, 1), np.sign(source_rank - 2)],
    )
    forward = (records.source << 32) + records.destination
    backward = (records.destination << 32) + records.source
    is_reply = (votes < 0) & np.isin(backward, forward[votes > 0])
    is_mutual = (forward != backward) & np.isin(backward, forward)
    return is_reply, is_mutual & ~is_reply & (votes <= 0)
