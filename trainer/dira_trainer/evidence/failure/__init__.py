"""The mean time until an output passes an alarm limit, and the losses that lead there.

`study.py` counts plain runs (`counting.py`), and where those see too few failures it goes on by
`splitting.py`. That favours the runs which are furthest along some of the `ways.py` to failure.
`danger.py` derives those from `forecasts.py` and `outages.py`. `pattern.py` sums up the failures.
"""
