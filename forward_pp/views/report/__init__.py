"""The report: one HTML file, from a Jinja template, with a map that plotly.js draws."""
