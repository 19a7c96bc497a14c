import re
from pathlib import Path

ROOT = Path(__file__).parents[1]


def test_the_code_cites_every_equation_and_no_other():
    written = re.findall(r"\\tag\{(\d+\.\d+)\}", (ROOT / "docs" / "equations.md").read_text())
    cited = set()
    for path in (ROOT / "streamfuse").rglob("*.py"):
        text = " ".join(path.read_text().split())
        cited.update(re.findall(r"(?<![\w\]])\((\d+\.\d+)\)", text))
        for first, last in re.findall(r"\((\d+\.\d+)\) to \((\d+\.\d+)\)", text):
            cited.update(written[written.index(first) : written.index(last)])
    assert len(written) == len(set(written))
    assert cited == set(written)
