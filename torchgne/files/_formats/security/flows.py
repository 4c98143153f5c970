"""Tables of network traffic. The host that opens a connection looks at the one that answers."""

import ipaddress
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from ... import _names as names
from ..._reading import counted, quoted
from ..._table import SAMPLE_ROWS, Table
from ..tables.ends import Ends, are_addresses
from ..tables.headerless import WIDER_THAN_EDGES
from . import connections
from .connections import Pairing
from .dialects import (
    blocked_rows,
    flow_records,
    has_protocol,
    has_service_ports,
    is_suricata,
    unset_cells,
    with_evident_titles,
)

# The ends of a connection, by the ``names.key`` of their columns.
_DESTINATION = re.compile(r".*(dst|dest|target|resp|server).*|da|dip")
_OPENER = re.compile(r"(id)?orig(h|ip|addr).*|.*(client|initiator).*")


class Flows(NamedTuple):
    """A log's rows, with the opener of each connection in the column of sources."""

    table: Table
    counts: np.ndarray
    """Whether each row counts as a flow of its own."""
    connection: np.ndarray


def holds_flows(table: Table, ends: Ends) -> bool:
    """Whether the rows are traffic, by the names of the ends, their addresses or their ports."""
    if table.header is not None and are_addresses(table.header, ends):
        return True
    sample = table.cells[:SAMPLE_ROWS, ends[0]]
    if any(map(_is_ip, sample[~unset_cells(sample)][:1])):
        is_wide = table.header is not None or table.width >= WIDER_THAN_EDGES
        if (table.reading.player and is_wide) or has_protocol(table):
            return True
    return has_service_ports(table)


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
    described = table if table.header else with_evident_titles(table, ends)
    blocked, causes = blocked_rows(described)
    if _OPENER.fullmatch(keys[0]):
        failed, counts, connection = blocked, np.ones(len(table), bool), np.arange(len(table))
    else:
        records = flow_records(described, ends, blocked)
        pairing = connections.pair_rows(records)
        _note_pairing(table, ends, pairing)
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
    unset = unset_cells(cells)
    table.cells[:, columns] = np.where(unset, "0", cells)
    values = table.numbers(columns)
    if is_suricata(table):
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
    unset = unset_cells(table.cells[:, list(ends)])
    return table.without(unset[:, 0] | unset[:, 1], "without both addresses")


def _note_pairing(table: Table, ends: Ends, pairing: Pairing) -> None:
    reading, kept = table.reading, ~pairing.failed

    def examples(rows: np.ndarray, noun: str) -> str:
        hosts = " and ".join(map(quoted, table.cells[rows.argmax(), list(ends)]))
        return f"{counted(len(np.unique(pairing.connection[rows])), noun)}, as between {hosts}"

    if is_suricata(table):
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
    if (rows := pairing.may_be_reply & kept).any():
        reading.caveat(
            "possible replies",
            f"traffic goes both ways in {examples(rows, 'row')}. If some are replies, servers "
            "seem to depend on their clients; columns src_port and dst_port would tell them apart",
        )
