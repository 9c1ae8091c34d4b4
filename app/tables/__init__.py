"""Files and laboratory results, read into typed columns."""
