"""The test behind `jaxhear listen`, its server and its page.

`tones` and `comparisons` choose the questions, `playback` and `recording` make their sounds,
`folder` keeps the answers, and `sitting` joins them. Only `server` and `guard` know of HTTP.
Every sound is made and bounded here: the page plays the samples as they come.
"""
