"""Tables: splitting a file into cells, and reading those as edges or as a matrix."""
