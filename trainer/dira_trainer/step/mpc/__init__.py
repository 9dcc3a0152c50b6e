"""The end of stage 2, for `keep_*` and `input_rate`: the way to the target, from a QP."""
