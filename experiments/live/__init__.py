"""`jaxhear live` against a real audio server."""
