"""The mean time until an output passes an alarm limit, and the losses that lead there.

`study.py` counts plain runs (`counting.py`), and where those see too few failures it goes on by
`splitting.py`. That favours the runs which `danger.py` finds nearest to failure, from the forecasts
of `forecasts.py` and the chances of `outages.py`. `pattern.py` sums up the paths that failed.
"""
