"""The quality report: `counting` counts by the hour, `table` adds up by the day, and `forms` and `page` show it."""
