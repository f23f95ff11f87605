"""What every layer shares: types, array helpers, display and safe writing."""
