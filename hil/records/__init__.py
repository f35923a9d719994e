"""Run records: written as a run happens, opened and replayed later."""
