"""Time-varying autoregressive models."""
