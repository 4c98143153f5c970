"""Row operations on a dense matrix or an edge list."""
