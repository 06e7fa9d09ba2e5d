"""Write the results of `verify` as JUnit XML, which CI servers display."""

from collections.abc import Iterator, Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from kriglet.hil.outcomes import Verification
from kriglet.trainer.core.files import PathLike, write_file
from kriglet.trainer.core.text import printable


def write_junit(path: PathLike, results: Sequence[Verification]) -> None:
    """A suite for each run, with cases for the loss, each kind of query, each node, a baseline."""
    root = Element("testsuites", name="kriglet verify")
    for result in results:
        name, cases = printable(f"kriglet.{result.summary['device']}"), list(_cases(result))
        failed = sum(bool(failures) for _, failures in cases)
        counts = {"tests": str(len(cases)), "failures": str(failed), "errors": "0"}
        suite = SubElement(root, "testsuite", counts, name=name)
        properties = SubElement(suite, "properties")
        for key, value in result.summary.items():
            if isinstance(value, str | int | float):
                SubElement(properties, "property", name=key, value=printable(str(value)))
        for title, failures in cases:
            case = SubElement(suite, "testcase", classname=name, name=printable(title))
            if failures:
                failure = SubElement(case, "failure", message=printable(failures[0]))
                failure.text = "\n".join(map(printable, failures))
    indent(root)
    write_file(path, tostring(root, "utf-8", xml_declaration=True) + b"\n")


def _cases(result: Verification) -> Iterator[tuple[str, list[str]]]:
    if result.summary.get("loss") is not None:
        yield "loss", [text for text in result.summary["failures"] if text.startswith("loss: ")]
    for title in ("edited", "added", "removed", "typed functions"):
        failures = [text for text in result.summary["failures"] if text.startswith(title)]
        if failures or result.summary.get(title.replace(" ", "_")):
            yield title, failures
    for outcome in result.outcomes:
        yield outcome.check, outcome.failures
    for node in result.summary.get("nodes", ()):
        cause = node.get("error", "some of its answers are wrong")
        yield f"node {node['node']}", [] if node["passed"] else [cause]
    if "regressions" in result.summary:
        yield "baseline", result.summary["regressions"]
