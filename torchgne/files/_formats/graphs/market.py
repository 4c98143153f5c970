"""Matrix Market, read by SciPy once its claims are checked."""

import io
import re

import numpy as np
import scipy.sparse

from ..._listing import Listing
from ..._reading import Reading


def market_listing(reading: Reading, text: str) -> Listing:
    from scipy.io import mmread  # Slow to load, and no other format needs it.

    banner, _, body = text.lstrip().partition("\n")
    body = re.sub(r"(?m)^[ \t]*%.*", "", body)
    # SciPy stops quietly at the first character that it does not expect, as in 1,5.
    if odd := re.search(r"[^\s0-9eE.+-]", body):
        line = body.count("\n", 0, odd.start()) + 2
        raise reading.error(f"{odd[0]!r} is not part of a finite number", line)
    kind = re.sub(r"\S*integer", "real", " ".join(banner.lower().split()[1:]))
    banner = f"%%MatrixMarket {kind}"
    claim = [int(word[:30]) for word in body.lstrip().partition("\n")[0].split() if word.isdigit()]
    if len(claim) < 2 or claim[0] != claim[1] or "complex" in banner:
        raise reading.error("a network needs a square matrix of real numbers")
    # A dense matrix lists at least its lower triangle.
    size, entries = claim[0], claim[2] if len(claim) > 2 else claim[0] * (claim[0] - 1) // 2
    reading.check_limit("players", size)
    reading.check_limit("edges", entries)
    if entries > len(body):
        raise reading.error(f"the header claims {entries:,} entries, but the file is cut short")
    try:
        content = io.BytesIO(f"{banner}\n{body.strip()}\n".encode())
        matrix = scipy.sparse.coo_array(mmread(content))
    except (ValueError, OverflowError, RuntimeError) as error:
        raise reading.error(f"it is not valid Matrix Market: {error}") from None
    if not np.isfinite(matrix.data).all():
        raise reading.error("an entry is too large to be a finite number")
    symmetric, weighted = banner.split()[-1] == "symmetric", "pattern" not in banner
    kept = (matrix.row >= matrix.col) | (not symmetric)
    return Listing(
        [str(k + 1) for k in range(size)],
        matrix.row[kept].astype(np.int64),
        matrix.col[kept].astype(np.int64),
        matrix.data[kept] if weighted else None,
        np.full(kept.sum(), symmetric),
        is_matrix=True,
    )
