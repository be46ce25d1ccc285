"""The history of a site: a monitor's minutes, events, alerts and twins in SQLite."""
