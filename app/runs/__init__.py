"""A run: its options, its folder, the journal and its replay, and `estimate`, which joins them."""
