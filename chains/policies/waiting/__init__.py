"""The laws of the time that a customer waits, and of the time that it stays."""
