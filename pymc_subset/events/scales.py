"""Put a system's components on one scale, whatever their units."""

import numpy as np

# The margin of a strict comparison at a tie: positive, invisible, and safe from underflow when it is scaled.
TIE = 1e-150


def component_scales(margins: np.ndarray) -> np.ndarray:
    """Positive scales for the components' margins, from unconditional draws of shape (draws, m).

    A margin is divided by its own 0.5% quantile. All components are then equally likely to be below 1, and as
    likely as ever to be below 0, so at the levels in between none falls far behind its final share. Unlike a
    standard deviation, this looks only at the side towards failure, and takes no view on the tail.
    """
    margins = np.asarray(margins, dtype=np.float64)
    scales = np.ones(margins.shape[1])
    if len(scales) == 1:
        return scales
    plateaus, medians = [], []
    for index, column in enumerate(margins.T):
        values = np.sort(column[np.isfinite(column)])
        if not len(values):
            continue
        # A deeper quantile would balance unlike tails better, but resting on fewer than five draws it biases pf.
        rank = min(max(4, len(values) // 200 - 1), len(values) - 1)
        edge, tail, low, median = values[[rank // 2, rank, len(values) // 6, len(values) // 2]]
        if edge > TIE:
            scales[index] = tail
            if np.mean(values == tail) > 0.1:
                plateaus.append(index)
            else:
                medians.append(median / tail)
        else:
            # Failure is common, so the distance to it says nothing and the spread sets the unit.
            spreads = (median - low, np.mean(np.abs(values - median)), abs(median), 1.0)
            scales[index] = next(spread for spread in spreads if spread > TIE)
    # A constant or stepped margin at 1 would hide the others behind a tie in most draws.
    scales[plateaus] /= min(medians, default=1.0)
    return np.clip(scales, TIE, 1 / TIE)
