"""The whole hearing aid."""
