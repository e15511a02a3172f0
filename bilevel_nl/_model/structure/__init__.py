"""The structure of a problem, as plain facts. Each is worked out here alone, when it is first read, and then kept."""
