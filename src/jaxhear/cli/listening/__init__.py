"""The test behind `jaxhear listen`, its server and its page.

`questions` chooses what to ask, `playback` makes the sounds, `folder` keeps the answers, and
`sitting` joins them. Only `server` knows of HTTP. Every sound is made and bounded here: the page
plays the samples as they come.
"""
