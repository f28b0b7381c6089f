"""The test behind `jaxhear listen`, its server and its page.

`questions` chooses what to ask, `playback` makes the sounds for the `headphones`, and `folder`
keeps the answers with a `bookmark`. The result is an `explanation` and some `downloads`. `sitting`
joins them, and only `server` knows of HTTP. Every sound is made and bounded here: the page plays
the samples as they come.
"""
