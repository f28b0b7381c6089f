"""The parts of `jaxhear live`. Only `soundcard` and `terminal` touch anything outside."""
