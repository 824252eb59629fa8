"""The forecast for a gap in which nothing is live, from the Page matrix stacked across channels.

    steps         the last few seconds as coarse steps, with earlier gaps bridged
    coordinates   the grid's common rotation, and each angle against it
    stacked       the regression on the thresholded, stacked Page matrix
    earning       how far each forecast is believed, by how it would lately have done
    forecaster    joins them, once for each such gap

This is NumPy, since it runs seldom. `online.forecast.ahead` applies its answer to each slot.
"""

from pdc_filter.recovery.blackout.forecaster import Blackout

__all__ = ["Blackout"]
