"""What other packages of torchgne may use from this one, besides its public names."""

from ._general_game import ABSENT
from ._investment_file import InvestmentFile
from ._names import key as column_key
from ._players import Players, add_node_table
from ._reading import Reading
from ._results.destination import REPORT, SUMMARY, Destination, folder_of_fit
from ._results.folder import summary_json, write_results

__all__ = [
    "ABSENT",
    "REPORT",
    "SUMMARY",
    "Destination",
    "InvestmentFile",
    "Players",
    "Reading",
    "add_node_table",
    "column_key",
    "folder_of_fit",
    "summary_json",
    "write_results",
]
