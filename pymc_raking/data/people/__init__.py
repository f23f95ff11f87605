"""Who is who: each unit's rows, its cohort, and the waves in which it answered."""
