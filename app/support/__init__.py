"""What every layer may use: input errors, the cache and the memory check."""
