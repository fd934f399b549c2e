"""Writes a study's report: its tables in CSV, Markdown and LaTeX, and the page `report.html`.

Each analysis of a study, such as accuracy or inference, hands over its `findings`. `display` lays
their tables out, and `formats` and `latex` turn those into text. `verdict` writes the summary,
`description` states the problem in words, and `page` puts it all together.
"""
