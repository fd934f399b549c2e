"""reprolab schema"""

from reprolab.spec.reference import json_schema, reference_page


def main(markdown: bool) -> None:
    print(reference_page() if markdown else json_schema(), end="")
