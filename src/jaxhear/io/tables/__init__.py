"""One reader for audiograms and for a listener's answers, and one for a `series`.

`sources` opens a file of any type. A table in it passes `headers` and `columns`, and `table`
reduces it to `points`, as `exports` does for XML. `thresholds` and `answers` then say which of the
points count.
"""
