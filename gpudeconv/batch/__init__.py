"""Restore files to files: jobs, records, notes and the report."""
