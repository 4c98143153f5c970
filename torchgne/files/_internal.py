"""What other packages of torchgne may use from this one, besides its public names."""

from ._players import add_node_table
from ._reading import Reading
from ._results.destination import REPORT, SUMMARY, Destination, folder_of_fit
from ._results.folder import summary_json, write_results

__all__ = [
    "REPORT",
    "SUMMARY",
    "Destination",
    "Reading",
    "add_node_table",
    "folder_of_fit",
    "summary_json",
    "write_results",
]
