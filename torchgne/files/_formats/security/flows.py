"""Tables of network traffic. The host that opens a connection looks at the one that answers.

This module knows what the logs call their columns. ``connections`` finds the opener from them.
"""

import ipaddress
import re
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import _names as names
from ..._numbers import is_missing
from ..._reading import counted, listed, quoted
from ..._table import SAMPLE_ROWS, Table
from ..tables.end_cells import is_placeholder
from ..tables.ends import Ends, are_addresses
from ..tables.headerless import WIDER_THAN_EDGES
from . import connections
from .connections import NO_PORT, FlowRecords, Pairing

_AWS_DEFAULT_FIELDS = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes "
    "start end action log-status"
)

# Columns, by their ``names.key``.
_NOT_TRANSLATED = r"(?!.*((?<!desti)nat|xlate|translated))"
_PORT = r"{0}(p|pt|port)|" + _NOT_TRANSLATED + r".*({1})(transport|l4)?(port|pt)(number)?"
_SOURCE_PORT = re.compile(_PORT.format("s", "source|src") + "|portsrc")
_DESTINATION_PORT = re.compile(_PORT.format("d", "destination|dest|dst|target") + "|portdst")
_DESTINATION = re.compile(r".*(dst|dest|target|resp|server).*|da|dip")
_OPENER = re.compile(r"(id)?orig(h|ip|addr).*|.*(client|initiator).*")
_PROTOCOL = ("protocol", "proto", "pr", "pro", "protocolidentifier", "ipproto", "transport")
_FLAGS = ("initialflags", "tcpflags", "flags", "flg", "tcpcontrolbits")
_START = (
    *("start", "starttime", "stime", "ts", "firstseen", "datefirstseen", "first", "tfirst"),
    *("firstswitched", "flowstartmilliseconds", "timeflowstartms", "timestamp", "time"),
)
_ACTION = re.compile(r".*(action|disposition|verdict|decision|flowstatus)|act|eventtype|status")

# Cells.
_BLOCKED = re.compile(
    r"(?i)((flow|packet)[ _-])?((reject|block|discard)(ed)?|drop(ped)?|den(y|ied)|refused|reset)"
    r"([ _-].*)?|D"
)
_FAILED_STATES = ("S0", "REJ", "RSTOS0", "SH")
"""The states in which Zeek saw a SYN, and no SYN-ACK in answer."""
_FLAG_BITS = {name[0]: getattr(connections, name) for name in ("FIN", "SYN", "RST", "PSH", "ACK")}
_WITH_PORT = re.compile(r"(\d+\.\d+\.\d+\.\d+):(\d+)|\[([\w:.%]+)\]:(\d+)")


class Flows(NamedTuple):
    """A log's rows, with the opener of each connection in the column of sources."""

    table: Table
    counts: np.ndarray
    """Whether each row counts as a flow of its own."""
    connection: np.ndarray


def with_aws_header(table: Table) -> Table:
    """Name the columns of a VPC flow log in the default format, which often has no header."""
    fields, first = _AWS_DEFAULT_FIELDS.split(), table.row(0)
    if table.width != len(fields) or first[0] != "2" or not table.cells[0, 2].startswith("eni-"):
        return table
    table.reading.note("header", "no header, so these are the default fields of an AWS flow log")
    return replace(table, header=fields)


def holds_flows(table: Table, ends: Ends) -> bool:
    """Whether the rows are traffic, by the names of the ends, their addresses or their ports."""
    if table.header is not None and are_addresses(table.header, ends):
        return True
    first = next((cell for cell in table.cells[:SAMPLE_ROWS, ends[0]] if not _is_unset(cell)), "")
    is_named = table.reading.player is not None
    if is_named and _is_ip(first) and (table.header or table.width >= WIDER_THAN_EDGES):
        return True
    ports = [_ports(table, side) for side in (_SOURCE_PORT, _DESTINATION_PORT)]
    # The ports of a switch are numbered too, but not this high.
    return min(map(np.max, ports)) > 0 and np.max(ports) >= connections.FIRST_UNPRIVILEGED


def _is_ip(cell: str) -> bool:
    try:
        ipaddress.ip_address(cell)
    except ValueError:
        return False
    return True


def read_flows(table: Table, ends: Ends) -> Flows:
    """Turn the replies round, and leave out the rows that show no dependence."""
    table = _complete_rows(table, ends)
    keys = [names.key(table.header[end]) if table.header else "" for end in ends]
    if _DESTINATION.fullmatch(keys[0]) and not _DESTINATION.fullmatch(keys[1]):
        ends, keys = (ends[1], ends[0]), keys[::-1]
    blocked, causes = _blocked(table)
    if _OPENER.fullmatch(keys[0]):
        failed, counts, connection = blocked, np.ones(len(table), bool), np.arange(len(table))
    else:
        records = _records(table, ends, blocked)
        pairing = connections.pair_rows(records)
        _note_pairing(table, ends, records, pairing)
        failed, counts, connection = pairing.failed, pairing.counts, pairing.connection
        replies = np.flatnonzero(pairing.is_reply)[:, None]
        table.cells[replies, ends] = table.cells[replies, ends[::-1]]
    if (failed & pd.Series(~blocked).groupby(connection).transform("all").to_numpy()).any():
        causes.append("a SYN that was not accepted")
    which = f"of blocked or unanswered attempts ({'; '.join(causes)})"
    if failed.all():
        raise table.reading.error(
            f"it has only rows {which}, which show no dependence. To count them all the same, "
            "remove the columns that mark them"
        )
    return Flows(table.without(failed, which), counts[~failed], connection[~failed])


def flow_influence(flows: Flows, columns: list[int]) -> np.ndarray:
    """What each row adds to its pair's influence: the sum of these columns, or else a count."""
    table = flows.table
    if not columns:
        table.reading.note(
            "influence", "influence is the number of flows; --weight sums a column instead"
        )
        return flows.counts.astype(float)
    cells = table.cells[:, columns]
    unset = _mapped(_is_unset, cells.ravel()).reshape(cells.shape)
    table.cells[:, columns] = np.where(unset, "0", cells)
    values = table.numbers(columns)
    if _is_suricata(table):
        # An event has only its own fields, and repeats the running totals of its flow.
        unset = pd.DataFrame(unset).groupby(flows.connection).all().to_numpy()
        largest = pd.DataFrame(values).groupby(flows.connection).transform("max").to_numpy()
        is_total = [(table.header or [])[k].startswith("flow.") for k in columns]
        values = np.where(is_total, largest * flows.counts[:, None], values)
    if unset.any():
        found = counted(unset.sum(), "unset value")
        table.reading.caveat("unset values", f"{found} of it count as 0")
    return values.sum(1)


def _complete_rows(table: Table, ends: Ends) -> Table:
    # nfdump ends its CSV with a table of totals.
    if len(footer := np.flatnonzero(table.cells[1:, 0] == "Summary") + 1):
        rows = counted(len(table) - footer[0], "row")
        table.reading.note("totals", f"skipped {rows} of the summary")
        table = table.select(slice(footer[0]))
    unset = _mapped(_is_unset, table.cells[:, list(ends)].ravel()).reshape(-1, 2)
    return table.without(unset[:, 0] | unset[:, 1], "without both addresses")


def _is_unset(cell: str) -> bool:
    return is_missing(cell) or is_placeholder(cell)


def _is_suricata(table: Table) -> bool:
    return {"eventtype", "flowid"} <= set(map(names.key, table.titles))


def _cells(table: Table, *keys: str) -> np.ndarray:
    """The first of these columns that the table has; or else empty cells."""
    titles = {names.key(title): title for title in table.titles}
    title = next((titles[key] for key in keys if key in titles), None)
    return np.full(len(table), "", dtype=object) if title is None else table.cells_under(title)


def _mapped(convert: Callable[[str], int], cells: np.ndarray) -> np.ndarray:
    """Convert each distinct cell once."""
    codes, distinct = pd.factorize(cells)
    return np.array([convert(cell) for cell in distinct])[codes]


def _blocked(table: Table) -> tuple[np.ndarray, list[str]]:
    """Whether the log calls each row blocked or unanswered, and the words in which it does."""
    marks = [
        (title, _mapped(lambda cell: bool(_BLOCKED.fullmatch(cell)), table.cells_under(title)))
        for title in table.titles
        if _ACTION.fullmatch(names.key(title))
    ]
    # UDP needs no answer: syslog never sends one.
    is_udp = np.isin(_cells(table, *_PROTOCOL), ("udp", "UDP", "17"))
    if title := names.find("conn_state", table.titles):
        silent = np.isin(table.cells_under(title), _FAILED_STATES)
        marks.append((title, silent & ~is_udp))
        if count := (silent & is_udp).sum():
            found = f"{counted(count, 'UDP flow')} with no answer (S0)"
            table.reading.caveat("unanswered flows", f"kept {found}, which may be probes")
    if _is_suricata(table) and (title := names.find("flow.pkts_toclient", table.titles)):
        # Only the event that ends a flow has its final counts.
        is_final = _cells(table, "eventtype") == "flow"
        marks.append((title, is_final & ~is_udp & (table.cells_under(title) == "0")))
    blocked, causes = np.zeros(len(table), bool), []
    for title, rows in marks:
        if rows.any():
            blocked |= rows
            causes.append(f"{title} is {listed(pd.unique(table.cells_under(title)[rows]), 5)}")
    return blocked, causes


def _records(table: Table, ends: Ends, blocked: np.ndarray) -> FlowRecords:
    ports = np.stack([_ports(table, _SOURCE_PORT), _ports(table, _DESTINATION_PORT)], 1)
    if (ports == NO_PORT).all():
        ports = _take_ports_from_addresses(table, ends)
    protocol = _cells(table, *_PROTOCOL)
    # ICMP has no ports, and NetFlow keeps the type of the message in their place.
    is_icmp = _mapped(lambda cell: cell in ("1", "58") or "icmp" in cell.lower(), protocol)
    ports[is_icmp & (ports != NO_PORT).any(1)] = 0
    hosts = pd.factorize(table.cells[:, list(ends)].ravel())[0].reshape(-1, 2).astype(np.int64)
    flow_id, stated = np.full(len(table), -1), np.zeros(len(table))
    if _is_suricata(table):
        ids = _cells(table, "flowid")
        flow_id = np.where(ids == "", -1, pd.factorize(ids)[0])
        stated = _stated_by_suricata(table, table.cells[:, ends[0]])
    return FlowRecords(
        source=hosts[:, 0],
        destination=hosts[:, 1],
        source_port=ports[:, 0],
        destination_port=ports[:, 1],
        protocol=pd.factorize(protocol)[0],
        flags=_mapped(_flag_bits, _cells(table, *_FLAGS)),
        start=_time_order(_cells(table, *_START)),
        flow_id=flow_id,
        stated=stated,
        blocked=blocked,
    )


def _ports(table: Table, side: re.Pattern[str]) -> np.ndarray:
    """Each row's port on one side. TCP and UDP may have a column each."""
    ports = np.full(len(table), NO_PORT)
    for title in sorted((t for t in table.titles if side.fullmatch(names.key(t))), key=len):
        ports = np.where(ports == NO_PORT, _mapped(_port, table.cells_under(title)), ports)
    return ports


def _port(cell: str) -> int:
    # pandas writes 443.0 in a column that has gaps.
    digits = cell.removesuffix(".0")
    is_port = digits.isdecimal() and len(digits) <= 5 and int(digits) < 1 << 16
    return int(digits) if is_port else NO_PORT


def _take_ports_from_addresses(table: Table, ends: Ends) -> np.ndarray:
    """Remove the port from addresses such as 10.0.0.1:443, and return it."""
    ports = np.full((len(table), 2), NO_PORT)
    if not any(map(_WITH_PORT.fullmatch, table.cells[:SAMPLE_ROWS, ends[0]])):
        return ports
    for (row, side), cell in np.ndenumerate(table.cells[:, list(ends)]):
        if match := _WITH_PORT.fullmatch(cell):
            host, port = filter(None, match.groups())
            table.cells[row, ends[side]], ports[row, side] = host, _port(port)
    table.reading.note("ports", "a host is one player, whatever port follows its address")
    return ports


def _flag_bits(cell: str) -> int:
    """TCP's flags from a number, from letters such as ...AP.SF, or from names such as SYN,ACK."""
    if re.fullmatch(r"0x[0-9a-fA-F]{1,4}|[0-9]{1,4}", cell):
        return int(cell, 16 if "x" in cell else 10)
    words = re.findall("FIN|SYN|RST|PSH|ACK", cell.upper())
    letters = cell if re.fullmatch(r"[CEUAPRSF. ]+", cell) else [word[0] for word in words]
    return sum(_FLAG_BITS.get(letter, 0) for letter in set(letters))


def _time_order(cells: np.ndarray) -> np.ndarray:
    """Numbers that sort as these times do. Dates are taken to start with the year."""
    try:
        return cells.astype(float)
    except ValueError:
        return pd.factorize(cells, sort=True)[0]


def _stated_by_suricata(table: Table, sources: np.ndarray) -> np.ndarray:
    """Each event's vote on whether its source opened the flow."""
    opener, direction = _cells(table, "flowsrcip"), _cells(table, "direction")
    certain = np.select(
        [opener != "", _cells(table, "eventtype") == "flow"],
        [np.where(opener == sources, 1, -1), 1],
    )
    # ``direction`` is that of a packet, which the addresses of some events do not follow.
    likely = np.select([direction == "to_server", direction == "to_client"], [1, -1])
    return certain * len(table) + likely


def _note_pairing(table: Table, ends: Ends, records: FlowRecords, pairing: Pairing) -> None:
    reading, kept = table.reading, ~pairing.failed

    def examples(rows: np.ndarray, noun: str) -> str:
        hosts = " and ".join(map(quoted, table.cells[rows.argmax(), list(ends)]))
        return f"{counted(len(np.unique(pairing.connection[rows])), noun)}, as between {hosts}"

    if _is_suricata(table):
        reading.note("replies", "the events that share a flow_id are one flow")
    if count := (pairing.is_reply & kept).sum():
        reading.note(
            "replies",
            f"took {counted(count, 'row')} for replies, which count for the host that opened "
            "the connection",
        )
    if (rows := pairing.guessed & kept).any():
        reading.caveat(
            "guessed direction",
            f"guessed who opened {examples(rows, 'connection')}: flags and ports do not show it",
        )
    if (rows := pairing.unanswered & kept).any():
        reading.caveat(
            "unanswered flows",
            f"kept {examples(rows, 'SYN')}, with no answer in the log; such a flow may be a probe",
        )
    portless = kept & (records.destination_port == NO_PORT) & (records.flow_id < 0)
    forward = (records.source << 32) + records.destination
    backward = (records.destination << 32) + records.source
    if (rows := portless & (forward != backward) & np.isin(backward, forward[portless])).any():
        reading.caveat(
            "possible replies",
            f"traffic goes both ways in {examples(rows, 'row')}. If some are replies, servers "
            "seem to depend on their clients; columns src_port and dst_port would tell them apart",
        )
