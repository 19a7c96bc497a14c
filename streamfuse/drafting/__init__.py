"""Drafts a configuration from data, for `streamfuse init`.

`files` and `topics` preview a source. `columns` and `clocks` find its fields, and `sensors` reads
it with those. `roles` compares the sensors. Where there is a reference, `hints` runs the tests of
`offsets` and `covariates` on its `pairs`. `text` writes the result. Whatever could join different
things in one series is asked for, and every other guess is marked.
"""
