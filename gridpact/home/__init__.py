"""What a home works out for itself: forecasts, storage policy and metering. Nothing here does I/O."""
