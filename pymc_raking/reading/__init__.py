"""From the user's data frames to respondents with answers and a sampling design."""
