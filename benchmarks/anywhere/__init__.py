"""Parts and systems that may fail at any of many places."""
