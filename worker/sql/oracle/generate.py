"""Print queries for `record.py`, by filling the expressions in forms.txt with the edge values in values.txt."""

import argparse
import json
import pathlib
import random
import re

HERE = pathlib.Path(__file__).parent
PLACEHOLDER = re.compile(r"(?<![?Y])<([a-zA-Z]{3,})>")
ZONES = ["America/Los_Angeles", "Europe/Berlin", "Asia/Kolkata"]


def read_sections(name: str) -> dict[str, list[str]]:
    """Each `[section]` of a file, with its entries, which are separated by line ends or by ` | `."""
    sections: dict[str, list[str]] = {}
    entries: list[str] = []
    for line in (HERE / name).read_text(encoding="utf-8").splitlines():
        if line.startswith("["):
            entries = sections.setdefault(line.strip("[]"), [])
        elif line and not line.startswith("#"):
            entries += line.split(" | ")
    return sections


class Generator:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.values = read_sections("values.txt")

    def fill(self, text: str) -> str:
        return PLACEHOLDER.sub(lambda match: self.fill(self.random.choice(self.values[match[1].lower()])), text)

    def argument(self, kind: str) -> str:
        return "NULL" if self.random.random() < 0.04 else self.fill(f"<{kind}>")

    def query(self, form: str) -> str:
        """Arguments are constants, or about as often columns of a few rows. One named in capitals stays constant."""
        kinds: list[str] = []
        column_share = self.random.choice([0, 0, 0.6, 1])

        def place(match: re.Match[str]) -> str:
            if match[1].isupper():
                return self.fill(match[0])
            if self.random.random() >= column_share:
                return self.argument(match[1])
            kinds.append(match[1])
            return f"c{len(kinds)}"

        select = f"SELECT {PLACEHOLDER.sub(place, form)} AS r"
        if not kinds:
            return select
        # A column has one type, so only kinds whose values share a type can have several rows.
        height = 3 if all(kind in self.values["uniform"] for kind in kinds) else 1
        rows = ", ".join(f"({', '.join(map(self.argument, kinds))})" for _ in range(height))
        return f"{select} FROM VALUES {rows} AS t({', '.join(f'c{n + 1}' for n in range(len(kinds)))})"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help="sections of forms.txt; all of them by default")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--each", type=int, default=3, help="how many queries to make of each form")
    options = parser.parse_args()
    generator = Generator(options.seed)
    forms = read_sections("forms.txt")
    for group in options.groups or forms:
        queries = (generator.query(form) for form in forms[group] for _ in range(options.each))
        for number, sql in enumerate(dict.fromkeys(queries), 1):
            case = {"name": f"{group}/{options.seed}.{number}", "sql": sql}
            if group in ("time", "patterns", "nested") and generator.random.random() < 0.4:
                case["timeZone"] = generator.random.choice(ZONES)
            print(json.dumps(case, ensure_ascii=False))


if __name__ == "__main__":
    main()
