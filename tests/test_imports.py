import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
CORE = ("engine", "windows", "calibration", "fusion", "state")


def _part(module):
    """The folder or top-level module. Those of kafka/ count apart, and the core counts as one."""
    _, first, *rest = module.split(".")
    return (
        "core" if first in CORE else ".".join([first, *rest[:1]] if first == "kafka" else [first])
    )


def test_imports_between_folders_point_one_way():
    imports = defaultdict(set)
    for path in (ROOT / "streamfuse").rglob("*.py"):
        part = _part(".".join(path.relative_to(ROOT).with_suffix("").parts))
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("streamfuse."):
                imports[part] |= {_part(node.module)} - {part}
    TopologicalSorter(imports).prepare()  # raises CycleError, which names the cycle
    assert not imports["core"] & {"formats", "files", "page", "monitoring", "commands"}
