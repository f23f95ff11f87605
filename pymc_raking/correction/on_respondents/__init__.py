"""The correction on the respondents themselves, by calibrating their weights."""
