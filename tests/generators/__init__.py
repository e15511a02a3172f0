"""Seeded problems with exact answers, for the tests and for scripts/stress.py."""
