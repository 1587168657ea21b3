"""The methods to compare against."""
