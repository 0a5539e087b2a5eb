"""Reviewing labels: what an audit shows a person, the page, its server, and corrected tables."""
