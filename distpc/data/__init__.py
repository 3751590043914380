"""The domain's types: trips, schedules, stations and the given tables. No parser is here."""
