"""The constructors that users call. Each only hands its arguments to its reader in `resolve.designs`."""
