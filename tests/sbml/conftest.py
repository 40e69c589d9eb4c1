import re

import pytest


@pytest.fixture
def write_sbml(tmp_path):
    """Write a level 3 version 2 file from the XML inside its model. `{{formula}}` becomes MathML."""
    libsbml = pytest.importorskip("libsbml")

    def mathml(match):
        return libsbml.writeMathMLToString(libsbml.parseL3Formula(match[1])).partition("?>")[2]

    def write(body, attributes="", name="model.xml"):
        body = re.sub(r"\{\{(.*?)\}\}", mathml, body)
        path = tmp_path / name
        path.write_text(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            f'<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" {attributes}>'
            f'<model id="example">{body}</model></sbml>',
            encoding="utf-8",
        )
        return path

    return write
