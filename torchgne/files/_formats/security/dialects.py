"""What the logs of AWS, nfdump, Suricata, Zeek and firewalls call their columns and values."""

import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from ... import _names as names
from ..._numbers import is_missing
from ..._reading import counted, listed
from ..._table import SAMPLE_ROWS, Table
from ..tables.end_cells import is_placeholder
from ..tables.ends import Ends
from . import connections
from .connections import NO_PORT, FlowRecords

_AWS_DEFAULT_FIELDS = (
    "version account-id interface-id srcaddr dstaddr srcport dstport protocol packets bytes "
    "start end action log-status"
)

# Columns, by their ``names.key``.
_NOT_TRANSLATED = r"(?!.*((?<!desti)nat|xlate|translated))"
_PORT = r"{0}(p|pt|port)|" + _NOT_TRANSLATED + r".*({1})(transport|l4)?(port|pt)(number)?"
_SOURCE_PORT = re.compile(_PORT.format("s", "source|src") + "|portsrc")
_DESTINATION_PORT = re.compile(_PORT.format("d", "destination|dest|dst|target") + "|portdst")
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
_NAMED_PORTS = {
    "ftp": 21,
    "ssh": 22,
    "smtp": 25,
    "domain": 53,
    "http": 80,
    "ntp": 123,
    "https": 443,
}
_WITH_PORT = re.compile(r"(\d+\.\d+\.\d+\.\d+):(\d+)|\[([\w:.%]+)\]:(\d+)")


def with_aws_header(table: Table) -> Table:
    """Name the columns of a VPC flow log in the default format, which often has no header."""
    fields, first = _AWS_DEFAULT_FIELDS.split(), table.row(0)
    if table.width != len(fields) or first[0] != "2" or not table.cells[0, 2].startswith("eni-"):
        return table
    table.reading.note("header", "no header, so these are the default fields of an AWS flow log")
    return replace(table, header=fields)


def with_evident_titles(table: Table, ends: Ends) -> Table:
    """Give titles to the columns of ports and of actions, in a log that has no header."""
    titles, sample = [""] * table.width, table.cells[:SAMPLE_ROWS].tolist()
    for column in range(table.width):
        if {row[column] for row in sample} & {"ACCEPT", "REJECT", "ALLOW", "DROP", "DENY"}:
            titles[column] = "action"
            break
    # Ports follow the addresses, or each its own. They show in rows that mirror each other.
    (source, destination), last = ends, max(ends)
    for ports in ((last + 1, last + 2), (source + 1, destination + 1)):
        if max(ports) >= table.width or {*ports} & {*ends}:
            continue
        rows = {tuple(row[k] for k in (*ends, *ports)) for row in sample}
        if any((b, a, q, p) in rows and _port(p) > _port(q) > 0 for a, b, p, q in rows):
            titles[ports[0]], titles[ports[1]] = "src_port", "dst_port"
            found = f"columns {ports[0] + 1} and {ports[1] + 1}"
            table.reading.note("ports", f"{found} are taken for the ports")
            break
    return replace(table, header=titles)


def is_suricata(table: Table) -> bool:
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


def blocked_rows(table: Table) -> tuple[np.ndarray, list[str]]:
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
    if is_suricata(table) and (title := names.find("flow.pkts_toclient", table.titles)):
        # Only the event that ends a flow has its final counts.
        is_final = _cells(table, "eventtype") == "flow"
        marks.append((title, is_final & ~is_udp & (table.cells_under(title) == "0")))
    blocked, causes = np.zeros(len(table), bool), []
    for title, rows in marks:
        if rows.any():
            blocked |= rows
            causes.append(f"{title} is {listed(pd.unique(table.cells_under(title)[rows]), 5)}")
    return blocked, causes


def flow_records(table: Table, ends: Ends, blocked: np.ndarray) -> FlowRecords:
    ports = np.stack([_ports(table, _SOURCE_PORT), _ports(table, _DESTINATION_PORT)], 1)
    if (ports == NO_PORT).all():
        ports = _take_ports_from_addresses(table, ends)
    protocol = _cells(table, *_PROTOCOL)
    # ICMP has no ports, and NetFlow keeps the type of the message in their place.
    is_icmp = _mapped(lambda cell: cell in ("1", "58") or "icmp" in cell.lower(), protocol)
    ports[is_icmp & (ports != NO_PORT).any(1)] = 0
    hosts = pd.factorize(table.cells[:, list(ends)].ravel())[0].reshape(-1, 2).astype(np.int64)
    flow_id, stated = np.full(len(table), -1), np.zeros(len(table))
    if is_suricata(table):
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
    if cell in _NAMED_PORTS:
        return _NAMED_PORTS[cell]
    # pandas writes 443.0 in a column that has gaps, and a spreadsheet may write 43,638.
    digits = re.sub(r"\.0$|[,.'\s](?=\d{3}$)", "", cell)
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


def has_protocol(table: Table) -> bool:
    return names.has_any(table.titles, _PROTOCOL)


def has_service_ports(table: Table) -> bool:
    """Whether both sides have ports of TCP or UDP. Those of a switch are not numbered as high."""
    highest = [_ports(table, side).max() for side in (_SOURCE_PORT, _DESTINATION_PORT)]
    return min(highest) > 0 and max(highest) >= connections.FIRST_UNPRIVILEGED


def unset_cells(cells: np.ndarray) -> np.ndarray:
    """Whether each cell is empty, or has a dash or the like in place of a value."""
    unset = _mapped(lambda cell: is_missing(cell) or is_placeholder(cell), cells.ravel())
    return unset.reshape(cells.shape)
