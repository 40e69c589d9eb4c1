"""`covjax list`."""

import shutil
import textwrap

from covjax.cli.shared import Json


def command(json: Json = False) -> None:
    """List the built-in studies."""
    from covjax.report.output import to_json
    from covjax.study.builtin import builtin_studies

    studies = builtin_studies()
    if json:
        about = {name: {"title": s.title, "description": s.description} for name, s in studies.items()}
        print(to_json({"verified": True, "warnings": [], "studies": about}), end="")
        return
    indent = " " * (max(map(len, studies)) + 2)
    width = min(shutil.get_terminal_size().columns, 100)
    for name, study in studies.items():
        print(f"{name:{len(indent)}}{study.title}")
        description = " ".join(study.description.split())
        print(textwrap.fill(description, width, initial_indent=indent, subsequent_indent=indent), end="\n\n")
    print("Run one with `covjax report NAME`, or copy it with `covjax new FILE --from NAME`.")
