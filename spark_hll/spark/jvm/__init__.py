"""Helpers and planner rules for the JVM of a classic session. Connect has no access to it."""
