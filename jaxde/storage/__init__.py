"""Stored files: writing them safely, checkpoints, and migrations."""
