"""Run a demo, for tests marked `serial`."""

import re

from launch import ROOT, run


def run_demo(name, *arguments, cwd, **options):
    """Run a demo, and return the finished process with its `label: number` lines as `figures`."""
    process = run(ROOT / "demos" / f"{name}.py", *arguments, cwd=cwd, **options)
    lines = re.findall(r"^([A-Z][\w ]*): +(-?\d[\d.e+-]*)", process.stdout, re.MULTILINE)
    process.figures = {label: float(number) for label, number in lines}
    return process
